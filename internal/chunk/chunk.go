// Package chunk cuts a stream into chunks, groups them into super-chunks and
// fingerprints both. It is pure computation and touches no storage.
package chunk

// Size limits, in bytes. They are part of the stored format.
const (
	// MaxSize bounds a piece of kind Data.
	MaxSize = 64 << 10
	// MaxSuperSize bounds the content of a super-chunk.
	MaxSuperSize = 2 << 20
)

// Fingerprint is the keyed 256-bit BLAKE3 hash of a chunk. The zero value
// means that the chunk has none, and takes no part in dedup.
type Fingerprint [32]byte

// ID names a super-chunk: a keyed hash of its pieces, or random for one that
// takes no part in dedup. Equal IDs mean equal content.
type ID [32]byte

// Kind says how a piece of a super-chunk is stored.
type Kind uint8

const (
	// Data is a chunk: the unit of dedup.
	Data Kind = iota
	// Zeros is a run of zero bytes, which is never stored.
	Zeros
	// Literal is kept in the super-chunk's record, as tar headers are.
	Literal
)

// Piece is a non-empty stretch of a super-chunk.
type Piece struct {
	Kind Kind
	// Offset and Length place the piece in the super-chunk's content.
	Offset, Length int
	// Fingerprint is set for kind Data only.
	Fingerprint Fingerprint
}

// Super is a super-chunk: consecutive pieces that are routed together.
type Super struct {
	ID ID
	// Feature is hash(64) of the first chunk, which stateless routing uses.
	Feature uint64
	// Content is the bytes of all pieces, end to end.
	Content []byte
	// Pieces tile Content in order.
	Pieces []Piece
}

// Bytes returns the content of one of s's pieces.
func (s *Super) Bytes(p Piece) []byte {
	return s.Content[p.Offset : p.Offset+p.Length]
}
