package erasure

import (
	"math/bits"
	"sync"
)

// slabData bounds the bytes of a file that one step of a write, a read or a
// repair has in memory.
const slabData = 2 << 20

func (g geometry) slabRows() int64 { return slabData / g.rowData() }

// bufferPool recycles buffers of cells, in sizes of a power of two rows.
type bufferPool [16]sync.Pool

func sizeClass(rows int64) int { return bits.Len64(uint64(rows - 1)) }

// get returns a buffer for 1 to slabRows cells, with any content.
func (p *bufferPool) get(rows int64) []byte {
	class := sizeClass(rows)
	if buffer, ok := p[class].Get().(*[]byte); ok {
		return (*buffer)[:rows*cellSize]
	}
	return make([]byte, rows*cellSize, cellSize<<class)
}

func (p *bufferPool) put(buffers ...[]byte) {
	for _, buffer := range buffers {
		if buffer != nil {
			p[sizeClass(int64(cap(buffer)/cellSize))].Put(&buffer)
		}
	}
}
