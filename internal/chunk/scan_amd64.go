//go:build !purego

package chunk

import "github.com/klauspost/cpuid/v2"

var (
	vectorGear  = cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512VBMI, cpuid.BMI1, cpuid.BMI2)
	vectorMagic = cpuid.CPU.Supports(cpuid.AVX2)
)

// sieveWindow is the number of bytes that the low 16 bits of the hash cover.
const sieveWindow = 16

// sieveTables is what the vector code looks up.
type sieveTables struct {
	// low and high are the two lowest bytes of each entry of gearTable.
	low, high [256]byte
	// previous selects, for each of 32 words, the one before it.
	previous [32]uint16
}

var gearSieveTables = func() (t sieveTables) {
	for i, entry := range gearTable {
		t.low[i], t.high[i] = byte(entry), byte(entry>>8)
	}
	for i := range t.previous {
		t.previous[i] = uint16(len(t.previous) - 1 + i)
	}
	return t
}()

// sieveAVX512 returns the first index, from sieveWindow on, of a byte whose
// hash has no bit of gearSieve set; or at least len(data).
//
//go:noescape
func sieveAVX512(data []byte, tables *sieveTables) int

// magicAVX2 returns an index before which tarMagic does not begin: that of the
// first match, or one near the end of data.
//
//go:noescape
func magicAVX2(data []byte) int

// gearFind is gearScan, but skips the positions that fail the sieve.
func gearFind(data []byte, from int, mask uint64) int {
	if !vectorGear {
		return gearScan(data, from, mask)
	}
	for from < len(data) {
		from += sieveAVX512(data[from-sieveWindow:], &gearSieveTables) - sieveWindow
		if from >= len(data) {
			break
		}
		// Scanning on a little bounds the cost of data that passes the sieve often.
		until := min(len(data), from+sieveWindow)
		if end := gearScan(data[:until], from, mask); end > 0 {
			return end
		}
		from = until
	}
	return 0
}

// skipToMagic returns an index before which tarMagic does not begin.
func skipToMagic(data []byte) int {
	if !vectorMagic {
		return 0
	}
	return magicAVX2(data)
}
