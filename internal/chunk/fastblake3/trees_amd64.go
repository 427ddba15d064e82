//go:build !purego

package fastblake3

import (
	"math"
	"slices"
	"unsafe"

	"github.com/klauspost/cpuid/v2"
)

// BLAKE3 hashes each KiB of a message as a leaf, in blocks of 64 bytes, and
// then pairs of results as parents until one root is left.
const (
	blockSize = 64
	leafSize  = 1024
	valueSize = 32
	laneCount = 16

	flagLeafStart = 1
	flagLeafEnd   = 2
	flagParent    = 4
	flagRoot      = 8
	flagKeyed     = 16
)

var hasLanes = cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.BMI2)

// task is one leaf or parent.
type task struct {
	// in and out are byte offsets, in the input and among the values.
	in, out         uint32
	length, counter uint32
	// lastFlags are added in the last block.
	lastFlags uint32
}

// lanes is up to 16 tasks, laid out for compressAVX512.
type lanes struct {
	in, out, length, counter, lastFlags [laneCount]uint32
	key                                 [32]byte
	// firstFlags hold in the first block of every task, flags in the others.
	firstFlags, flags uint32
	used              int
}

// compressAVX512 runs all lanes. It reads just the bytes that tasks name, and
// all of those before it writes a value.
//
//go:noescape
func compressAVX512(l *lanes, in, values unsafe.Pointer)

// tree is the highest level of a message's tree that is hashed so far.
type tree struct{ first, count uint32 }

// trees hashes the trees of all messages together, a level at a time.
type trees struct {
	lanes lanes
	input unsafe.Pointer
	// values holds each tree's level. Idle lanes write to the first entry.
	values [][valueSize]byte
	open   []tree
	// short sorts partial leaves by their number of blocks, so that the lanes of
	// one call finish together.
	short [leafSize/blockSize + 1][]task
}

// sum fills digests, or returns false if it cannot.
func (t *trees) sum(key *[32]byte, data []byte, spans []Span, digests [][32]byte) bool {
	total := 1
	for _, span := range spans {
		total += leafCount(len(data[:len(data):len(data)][span.Offset : span.Offset+span.Length]))
	}
	if !hasLanes || len(data) == 0 || len(data) > math.MaxInt32 || total > math.MaxInt32/valueSize {
		return false
	}
	t.values = slices.Grow(t.values[:0], total)[:total]
	t.lanes.key = *key
	t.hashLeaves(data, spans)
	for len(t.open) > 0 {
		t.hashParents()
	}
	first := 1
	for i, span := range spans {
		digests[i] = t.values[first]
		first += leafCount(span.Length)
	}
	t.input = nil
	return true
}

func leafCount(length int) int { return max(1, (length+leafSize-1)/leafSize) }

func (t *trees) hashLeaves(data []byte, spans []Span) {
	t.input = unsafe.Pointer(&data[0])
	t.lanes.firstFlags, t.lanes.flags = flagKeyed|flagLeafStart, flagKeyed
	first := uint32(1)
	for _, span := range spans {
		count, flags := uint32(leafCount(span.Length)), uint32(flagLeafEnd)
		if count == 1 {
			flags |= flagRoot
		} else {
			t.open = append(t.open, tree{first, count})
		}
		for i := range count {
			leaf := task{
				in: uint32(span.Offset) + i*leafSize, out: (first + i) * valueSize,
				length: min(leafSize, uint32(span.Length)-i*leafSize), counter: i, lastFlags: flags,
			}
			if leaf.length == leafSize {
				t.add(leaf)
			} else {
				blocks := (leaf.length + blockSize - 1) / blockSize
				t.short[blocks] = append(t.short[blocks], leaf)
			}
		}
		first += count
	}
	for blocks, leaves := range slices.Backward(t.short[:]) {
		for _, leaf := range leaves {
			t.add(leaf)
		}
		t.short[blocks] = leaves[:0]
	}
	t.flush()
}

// hashParents replaces each open tree's level, in place, with the one above.
func (t *trees) hashParents() {
	t.input = unsafe.Pointer(&t.values[0])
	t.lanes.firstFlags = flagKeyed | flagParent
	for _, level := range t.open {
		parent := task{length: 2 * valueSize}
		if level.count == 2 {
			parent.lastFlags = flagRoot
		}
		for i := range level.count / 2 {
			parent.in, parent.out = (level.first+2*i)*valueSize, (level.first+i)*valueSize
			t.add(parent)
		}
	}
	t.flush()

	open := t.open[:0]
	for _, level := range t.open {
		if level.count%2 == 1 {
			// A value without a partner moves up as it is.
			t.values[level.first+level.count/2] = t.values[level.first+level.count-1]
		}
		if level.count > 2 {
			open = append(open, tree{level.first, (level.count + 1) / 2})
		}
	}
	t.open = open
}

func (t *trees) add(job task) {
	l := &t.lanes
	i := l.used & (laneCount - 1)
	l.in[i], l.out[i], l.length[i], l.counter[i], l.lastFlags[i] = job.in, job.out, job.length, job.counter, job.lastFlags
	if l.used++; l.used == laneCount {
		t.flush()
	}
}

func (t *trees) flush() {
	l := &t.lanes
	if l.used == 0 {
		return
	}
	for i := l.used; i < laneCount; i++ {
		l.in[i], l.out[i], l.length[i] = 0, 0, 0
	}
	compressAVX512(l, t.input, unsafe.Pointer(&t.values[0]))
	l.used = 0
}
