package chunk

import (
	"encoding/binary"
	"sync"

	"github.com/zeebo/blake3"

	"github.com/onefold-s3/onefold/internal/chunk/fastblake3"
)

// The contexts from which BLAKE3 derives further keys.
const (
	idContext    = "onefold v1 super-chunk id"
	scopeContext = "onefold v1 dedup scope"
)

// Hasher computes fingerprints and IDs. It is safe for concurrent use.
//
// A fingerprint is the BLAKE3 hash of a chunk under the Hasher's key. An ID is
// the hash, under a key derived from that one, of an entry for each piece:
//
//	+--------+----------------------+--------------------------------+
//	| kind:1 | length:4, big-endian | digest:32, left out for Zeros  |
//	+--------+----------------------+--------------------------------+
//
// The digest of a literal is computed as a fingerprint is.
type Hasher struct {
	key, idKey [32]byte
}

// batch is the scratch memory of one call.
type batch struct {
	hasher  fastblake3.Batch
	spans   []fastblake3.Span
	entries []byte
}

var batches = sync.Pool{New: func() any { return new(batch) }}

// NewHasher returns the Hasher for a store's fingerprint key.
func NewHasher(key [32]byte) *Hasher {
	h := &Hasher{key: key}
	blake3.DeriveKey(idContext, key[:], h.idKey[:])
	return h
}

// Scoped returns a Hasher whose results match only those of the same scope.
// The empty scope is h's own.
func (h *Hasher) Scoped(scope []byte) *Hasher {
	if len(scope) == 0 {
		return h
	}
	var key [32]byte
	blake3.DeriveKey(scopeContext, append(h.key[:len(h.key):len(h.key)], scope...), key[:])
	return NewHasher(key)
}

// Sum sets the fingerprints of s's chunks, and s.ID.
func (h *Hasher) Sum(s *Super) { h.hash(s, true) }

// Name sets s.ID from the fingerprints that s has. Of s.Content it reads only
// the literals.
func (h *Hasher) Name(s *Super) { h.hash(s, false) }

func (h *Hasher) hash(s *Super, chunks bool) {
	b := batches.Get().(*batch)
	defer batches.Put(b)

	b.spans = b.spans[:0]
	for _, p := range s.Pieces {
		if p.Kind == Literal || p.Kind == Data && chunks {
			b.spans = append(b.spans, fastblake3.Span{Offset: p.Offset, Length: p.Length})
		}
	}
	digests := b.hasher.Sum(&h.key, s.Content, b.spans)

	entries := b.entries[:0]
	for i := range s.Pieces {
		p := &s.Pieces[i]
		entries = binary.BigEndian.AppendUint32(append(entries, byte(p.Kind)), uint32(p.Length))
		switch p.Kind {
		case Data:
			if chunks {
				p.Fingerprint, digests = digests[0], digests[1:]
			}
			entries = append(entries, p.Fingerprint[:]...)
		case Literal:
			entries, digests = append(entries, digests[0][:]...), digests[1:]
		case Zeros:
		}
	}
	b.entries = entries
	b.spans = append(b.spans[:0], fastblake3.Span{Length: len(entries)})
	s.ID = b.hasher.Sum(&h.idKey, entries, b.spans)[0]
}
