//go:build !amd64 || purego

package chunk

func gearFind(data []byte, from int, mask uint64) int { return gearScan(data, from, mask) }

func skipToMagic([]byte) int { return 0 }
