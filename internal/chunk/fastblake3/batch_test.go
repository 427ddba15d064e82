package fastblake3

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// agree compares Sum, which uses vector lanes where it can, with the library.
func agree(t *testing.T, b *Batch, key [32]byte, data []byte, spans []Span) {
	t.Helper()
	got := slices.Clone(b.Sum(&key, data, spans))
	b.sumEach(&key, data, spans)
	for i, want := range b.digests {
		if got[i] != want {
			t.Fatalf("span %d of %d, %+v: got %x, want %x", i, len(spans), spans[i], got[i], want)
		}
	}
}

func TestEveryLengthAgreesWithTheLibrary(t *testing.T) {
	data := randomBytes(130 << 10)
	var b Batch
	var all []Span
	for length := range 3*1024 + 2 {
		all = append(all, Span{len(data) - length, length})
	}
	for leaves := 3; leaves < 130; leaves++ {
		all = append(all, Span{1, leaves<<10 - 1}, Span{2, leaves << 10}, Span{3, leaves<<10 + 1})
	}
	for i := range all {
		agree(t, &b, [32]byte{1}, data, all[i:i+1])
	}
	agree(t, &b, [32]byte{2}, data, all)
	agree(t, &b, [32]byte{3}, nil, []Span{{}})
	agree(t, &b, [32]byte{4}, data, nil)
}

func TestRandomBatchesAgreeWithTheLibrary(t *testing.T) {
	data, random := randomBytes(1<<20), rand.New(rand.NewPCG(1, 2))
	var b Batch
	for range 300 {
		spans := make([]Span, random.IntN(70))
		for i := range spans {
			length := random.IntN(1 << random.IntN(17))
			spans[i] = Span{random.IntN(len(data) - length + 1), length}
		}
		agree(t, &b, [32]byte(data[random.IntN(1000):]), data, spans)
	}
}

func TestSpanBeyondTheDataPanics(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("Sum read beyond its data")
		}
	}()
	new(Batch).Sum(&[32]byte{}, make([]byte, 100), []Span{{50, 51}})
}

func BenchmarkChunksOf8KiB(b *testing.B) {
	data := randomBytes(1 << 20)
	var spans []Span
	for offset := 0; offset+8000 <= len(data); offset += 8000 {
		spans = append(spans, Span{offset, 8000})
	}
	var batch Batch
	batch.Sum(&[32]byte{}, data, spans)
	for name, sum := range map[string]func(){
		"together": func() { batch.Sum(&[32]byte{}, data, spans) },
		"each":     func() { batch.sumEach(&[32]byte{}, data, spans) },
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(spans)) * 8000)
			for b.Loop() {
				sum()
			}
		})
	}
}
