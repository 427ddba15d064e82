package chunk

import (
	"bytes"
	"encoding/binary"
)

// Tar headers carry timestamps, which would spoil every chunk that holds one,
// so they are cut out as literals. The parts of an upload arrive in any order
// and may begin anywhere: a header is therefore known by its own bytes alone.
// A wrong guess costs space and nothing else.
const (
	tarBlock = 512
	tarMagic = "ustar"

	tarSizeAt, tarSizeEnd = 124, 136
	tarSumAt, tarSumEnd   = 148, 156
	tarTypeAt             = 156
	tarMagicAt            = 257

	// tarMaxExtension bounds the long name or PAX block that is kept with its
	// header. A larger one is cut like a file.
	tarMaxExtension = 16 << 10
)

// findHeader returns the offset of the first whole tar header in data, or -1.
func findHeader(data []byte) int {
	for at := 0; at+tarBlock <= len(data); at++ {
		i := indexMagic(data[at+tarMagicAt : len(data)-tarBlock+tarMagicAt+len(tarMagic)])
		if i < 0 {
			break
		}
		at += i
		if validChecksum((*[tarBlock]byte)(data[at:])) {
			return at
		}
	}
	return -1
}

// indexMagic returns the offset of the first tarMagic in data, or -1.
func indexMagic(data []byte) int {
	skipped := skipToMagic(data)
	if i := bytes.Index(data[skipped:], []byte(tarMagic)); i >= 0 {
		return skipped + i
	}
	return -1
}

// validChecksum compares a header's checksum with the sum of its bytes, in
// which the checksum itself counts as spaces.
func validChecksum(header *[tarBlock]byte) bool {
	field := header[tarSumAt:tarSumEnd]
	want, ok := parseOctal(field)
	if !ok {
		return false
	}
	sum := sumBlock(header)
	for _, b := range field {
		sum += ' ' - int(b)
	}
	return int64(sum) == want
}

// sumBlock adds up a block's bytes, in four 16-bit counters side by side.
func sumBlock(block *[tarBlock]byte) int {
	const evenBytes = 0x00ff00ff00ff00ff
	var sums uint64
	for i := 0; i <= tarBlock-8; i += 8 {
		word := binary.LittleEndian.Uint64(block[i:])
		sums += word&evenBytes + word>>8&evenBytes
	}
	return int(sums&0xffff + sums>>16&0xffff + sums>>32&0xffff + sums>>48)
}

// headerLength returns the length of the header that data begins with, and of
// the GNU long name or PAX block that it announces.
func headerLength(data []byte) int {
	switch data[tarTypeAt] {
	case 'L', 'K', 'x', 'X', 'g':
		if size, ok := parseOctal(data[tarSizeAt:tarSizeEnd]); ok && size <= tarMaxExtension {
			blocks := 1 + (int(size)+tarBlock-1)/tarBlock
			return min(blocks*tarBlock, len(data))
		}
	}
	return tarBlock
}

// parseOctal reads a numeric field: digits, padded with spaces or NULs.
func parseOctal(field []byte) (value int64, ok bool) {
	ended := false
	for _, b := range field {
		switch {
		case b == ' ' || b == 0:
			ended = ok
		case b < '0' || b > '7' || ended:
			return 0, false
		default:
			value, ok = value<<3|int64(b-'0'), true
		}
	}
	return value, ok
}
