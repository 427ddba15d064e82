package index

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
)

// bloom is a Bloom filter of a fixed size that needs no lock. Its keys are
// hashes already, and each sets five bits of one word: one cache miss a
// lookup, and about 1% false positives at 12 bits a key.
type bloom struct {
	words []atomic.Uint64
	// complete is set once the filter has seen every key.
	complete atomic.Bool
}

func newBloom(bytes int64) *bloom {
	return &bloom{words: make([]atomic.Uint64, max(bytes/8, 1))}
}

// bitsOf uses bytes 4 to 15 of a key.
func (b *bloom) bitsOf(key []byte) (*atomic.Uint64, uint64) {
	word, _ := bits.Mul64(binary.LittleEndian.Uint64(key[8:]), uint64(len(b.words)))
	h := binary.LittleEndian.Uint32(key[4:])
	return &b.words[word], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63) | 1<<(h>>18&63) | 1<<(h>>24&63)
}

// add reports whether the filter may have held the key before.
func (b *bloom) add(key []byte) bool {
	word, mask := b.bitsOf(key)
	return word.Or(mask)&mask == mask || !b.complete.Load()
}

func (b *bloom) mayHold(key []byte) bool {
	if !b.complete.Load() {
		return true
	}
	word, mask := b.bitsOf(key)
	return word.Load()&mask == mask
}
