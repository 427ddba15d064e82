package chunk

import (
	"bytes"
	"encoding/binary"
)

// minZeros is the shortest run of zeros that becomes a piece of its own.
// Shorter ones compress to less than the extra chunk would cost.
const minZeros = 4 << 10

// zeroBlock is compared against, and never written.
var zeroBlock [256]byte

// findZeros returns the offset of the first minZeros zeros in data, or -1. It
// probes one word in each stretch that such a run would have to cover.
func findZeros(data []byte) int {
	const word = 8
	for probe := minZeros - word; probe+word <= len(data); {
		if binary.LittleEndian.Uint64(data[probe:]) != 0 {
			probe += minZeros - word + 1
			continue
		}
		start := probe - trailingZeros(data[:probe])
		end := probe + leadingZeros(data[probe:min(len(data), start+minZeros)])
		if end-start >= minZeros {
			return start
		}
		probe = end + 1 + minZeros - word
	}
	return -1
}

// leadingZeros counts the zeros that data begins with.
func leadingZeros(data []byte) int {
	n := 0
	for len(data)-n >= len(zeroBlock) && bytes.Equal(data[n:n+len(zeroBlock)], zeroBlock[:]) {
		n += len(zeroBlock)
	}
	for len(data)-n >= 8 && binary.LittleEndian.Uint64(data[n:]) == 0 {
		n += 8
	}
	for n < len(data) && data[n] == 0 {
		n++
	}
	return n
}

// trailingZeros counts the zeros that data ends with.
func trailingZeros(data []byte) int {
	end := len(data)
	for end >= 8 && binary.LittleEndian.Uint64(data[end-8:]) == 0 {
		end -= 8
	}
	for end > 0 && data[end-1] == 0 {
		end--
	}
	return len(data) - end
}
