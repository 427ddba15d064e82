package chunk

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"
)

// benchInputs are random bytes and a tar: the file named by ONEFOLD_TEST_TAR,
// or a made-up one.
func benchInputs(b *testing.B, run func(b *testing.B, data []byte)) {
	b.Helper()
	archive := makeTar(b, tarOptions{files: 2000})
	if path := os.Getenv("ONEFOLD_TEST_TAR"); path != "" {
		var err error
		if archive, err = os.ReadFile(path); err != nil {
			b.Fatal(err)
		}
	}
	for _, input := range []struct {
		name string
		data []byte
	}{{"random", randomBytes(1, 8<<20)}, {"tar", archive[:min(len(archive), 8<<20)]}} {
		b.Run(input.name, func(b *testing.B) {
			b.SetBytes(int64(len(input.data)))
			run(b, input.data)
		})
	}
}

func BenchmarkSplit(b *testing.B) {
	for _, algorithm := range []Algorithm{Gear, Rabin} {
		b.Run(string(algorithm), func(b *testing.B) {
			benchInputs(b, func(b *testing.B, data []byte) {
				buf := make([]byte, BufferSize)
				var s Super
				for b.Loop() {
					sp := NewSplitter(bytes.NewReader(data), Options{Algorithm: algorithm})
					for !errors.Is(sp.Next(&s, buf), io.EOF) {
					}
				}
			})
		})
	}
}

func BenchmarkSum(b *testing.B) {
	benchInputs(b, func(b *testing.B, data []byte) {
		supers, h := split(b, bytes.NewReader(data), Options{}), NewHasher([32]byte{1})
		for b.Loop() {
			for _, s := range supers {
				h.Sum(s)
			}
		}
	})
}

func BenchmarkGear(b *testing.B) {
	benchInputs(b, func(b *testing.B, data []byte) {
		for b.Loop() {
			for rest := data; len(rest) > 0; {
				rest = rest[gearCut(rest[:min(len(rest), MaxSize)]):]
			}
		}
	})
}

func BenchmarkFindHeader(b *testing.B) {
	benchInputs(b, func(b *testing.B, data []byte) {
		for b.Loop() {
			for rest, at := data, 0; at >= 0; rest = rest[at+1:] {
				at = findHeader(rest)
			}
		}
	})
}

func BenchmarkFindZeros(b *testing.B) {
	benchInputs(b, func(b *testing.B, data []byte) {
		for b.Loop() {
			for rest, at := data, 0; at >= 0; rest = rest[at+1:] {
				at = findZeros(rest)
			}
		}
	})
}

func BenchmarkSmallObject(b *testing.B) {
	data, h := randomBytes(1, 4<<10), NewHasher([32]byte{1})
	buf := make([]byte, len(data)+1)
	var s Super
	b.ReportAllocs()
	for b.Loop() {
		if err := NewSplitter(bytes.NewReader(data), Options{}).Next(&s, buf); err != nil {
			b.Fatal(err)
		}
		h.Sum(&s)
	}
}
