// Package fastblake3 computes the keyed BLAKE3 hashes of many short messages at
// once. A message of a few KiB cannot fill the lanes of a wide vector unit, but
// the messages of a batch together can. It is pure computation.
package fastblake3

import (
	"slices"

	"github.com/zeebo/blake3"
)

// Span places one message in a buffer.
type Span struct{ Offset, Length int }

// Batch holds scratch memory between calls. The zero value is ready for use, by
// one goroutine at a time.
type Batch struct {
	digests [][32]byte
	trees   trees
	// single is keyed with singleKey.
	single    *blake3.Hasher
	singleKey [32]byte
}

// Sum returns the hash of each span of data, valid until the next call.
func (b *Batch) Sum(key *[32]byte, data []byte, spans []Span) [][32]byte {
	b.digests = slices.Grow(b.digests[:0], len(spans))[:len(spans)]
	if !b.trees.sum(key, data, spans, b.digests) {
		b.sumEach(key, data, spans)
	}
	return b.digests
}

// sumEach hashes one message after another, on any CPU.
func (b *Batch) sumEach(key *[32]byte, data []byte, spans []Span) {
	if b.single == nil || b.singleKey != *key {
		b.single, _ = blake3.NewKeyed(key[:]) // Fails only for a key of another length.
		b.singleKey = *key
	}
	for i, span := range spans {
		b.single.Reset()
		_, _ = b.single.Write(data[span.Offset : span.Offset+span.Length])
		b.single.Sum(b.digests[i][:0])
	}
}
