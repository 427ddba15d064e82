package chunk

// FastCDC with a mean of 8 KiB. After each byte the hash is
//
//	hash = hash<<1 + gearTable[byte]
//
// so its bit n depends on the last n+1 bytes. A chunk ends after the first
// byte, from gearMin on, at which no bit of the mask is set in the hash. The
// mask is strict below gearNormal and loose from there, which draws sizes
// towards the mean.
const (
	gearMin    = 2 << 10
	gearNormal = 5 << 10
	gearWindow = 48

	// gearSieve is the part of both masks that lies in the low 16 bits, where
	// vector code can test many positions at once.
	gearSieve  = 0xffe0
	gearLoose  = gearSieve | 1<<47
	gearStrict = gearLoose | 1<<39 | 1<<31
)

// gearTable holds the first 256 outputs of SplitMix64 from the seed 0.
var gearTable = func() (table [256]uint64) {
	var state uint64
	for i := range table {
		state += 0x9e3779b97f4a7c15
		z := (state ^ state>>30) * 0xbf58476d1ce4e5b9
		z = (z ^ z>>27) * 0x94d049bb133111eb
		table[i] = z ^ z>>31
	}
	return table
}()

// gearCut returns the length of the first chunk of data.
func gearCut(data []byte) int {
	if len(data) <= gearMin {
		return len(data)
	}
	if end := gearFind(data[:min(len(data), gearNormal)], gearMin, gearStrict); end > 0 {
		return end
	}
	if len(data) > gearNormal {
		if end := gearFind(data, gearNormal, gearLoose); end > 0 {
			return end
		}
	}
	return len(data)
}

// gearScan returns the end of the first byte of data[from:] whose hash has no
// bit of mask set, or 0. It looks back gearWindow bytes before from.
func gearScan(data []byte, from int, mask uint64) int {
	var hash uint64
	for _, b := range data[from-gearWindow : from] {
		hash = hash<<1 + gearTable[b]
	}
	for i, b := range data[from:] {
		hash = hash<<1 + gearTable[b]
		if hash&mask == 0 {
			return from + i + 1
		}
	}
	return 0
}
