package chunk

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// These tests hold the fast scans, vector code included, to plain loops.

func TestGearFindAgreesWithGearScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	data := randomBytes(2, 1<<20)
	for i := range data[:len(data)/2] {
		data[i] = "ab \n"[data[i]%4]
	}
	for range 20000 {
		window := data[random.IntN(len(data)-9000):][:gearWindow+random.IntN(1<<random.IntN(14))]
		from := gearWindow + random.IntN(len(window)-gearWindow+1)
		for _, mask := range []uint64{gearSieve, gearLoose, gearStrict} {
			if got, want := gearFind(window, from, mask), gearScan(window, from, mask); got != want {
				t.Fatalf("%d bytes from %d, mask %x: got %d, want %d", len(window), from, mask, got, want)
			}
		}
	}
}

func TestIndexMagicAgreesWithIndex(t *testing.T) {
	nearMisses := bytes.Repeat([]byte("usta uxxar stars usxar uxtar "), 10)
	for length := range 220 {
		for at := range length + 1 {
			data := bytes.Clone(nearMisses)
			copy(data[at:], tarMagic)
			if got, want := indexMagic(data[:length]), bytes.Index(data[:length], []byte(tarMagic)); got != want {
				t.Fatalf("magic at %d of %d: got %d, want %d", at, length, got, want)
			}
		}
	}
}

func TestFindZerosAgreesWithIndex(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 3000 {
		var data []byte
		for range 1 + random.IntN(4) {
			data = append(data, bytes.Repeat([]byte{1}, random.IntN(1<<random.IntN(14)))...)
			data = append(data, make([]byte, []int{9, 2000, minZeros - 3}[random.IntN(3)]+random.IntN(6))...)
		}
		if got, want := findZeros(data), bytes.Index(data, make([]byte, minZeros)); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}
