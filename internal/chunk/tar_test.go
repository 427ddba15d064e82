package chunk

import (
	"archive/tar"
	"bytes"
	"fmt"
	"slices"
	"testing"
)

func TestNewTimestampsSpoilNoChunk(t *testing.T) {
	for _, o := range []tarOptions{
		{format: tar.FormatUSTAR},
		{format: tar.FormatGNU},
		{format: tar.FormatGNU, nameLength: 700},
		{format: tar.FormatPAX, nameLength: 700},
	} {
		o.files = 300
		old := split(t, bytes.NewReader(makeTar(t, o)), Options{})
		o.modified = 1_700_000_000
		archive := makeTar(t, o)
		for _, shift := range []int{0, 1, 259} {
			next := split(t, bytes.NewReader(slices.Concat(randomBytes(9, shift), archive)), Options{})
			if n := newBytes(old, next); n != shift {
				t.Errorf("%+v, shifted by %d: %d bytes are new", o, shift, n)
			}
			for _, piece := range piecesOf(next, Data) {
				if bytes.Contains([]byte(piece), []byte("nnnnnnnn")) {
					t.Fatalf("%+v: a long name is in a chunk", o)
				}
			}
		}
	}
}

func TestPartMayBeginAndEndAnywhere(t *testing.T) {
	archive := makeTar(t, tarOptions{files: 400, nameLength: 300})
	whole := split(t, bytes.NewReader(archive), Options{})
	for _, start := range []int{1, 600, 1100, 500_000} {
		part := split(t, bytes.NewReader(archive[start:][:1_000_003]), Options{})
		if n := newBytes(whole, part); n > 2*12000 {
			t.Errorf("from %d: %d bytes are new", start, n)
		}
	}
}

func TestMagicAloneMakesNoHeader(t *testing.T) {
	header := makeTar(t, tarOptions{files: 1})[:tarBlock]
	header[3]++
	data := slices.Concat(header, bytes.Repeat([]byte(tarMagic), 1000))
	if literals := piecesOf(split(t, bytes.NewReader(data), Options{}), Literal); literals != nil {
		t.Errorf("got %d literals", len(literals))
	}
}

func TestDensestStreamStaysWithinMaxPieces(t *testing.T) {
	unit := slices.Concat(makeTar(t, tarOptions{files: 1})[:tarBlock], []byte{'x'})
	supers := split(t, bytes.NewReader(bytes.Repeat(unit, 5000)), Options{})
	if n := len(supers[0].Pieces); n < MaxPieces*9/10 {
		t.Errorf("only %d pieces: the stream does not test the bound", n)
	}
}

// plainChecksum adds up a header as the standard describes it.
func plainChecksum(header []byte) (sum int64) {
	for i, b := range header[:tarBlock] {
		if i >= tarSumAt && i < tarSumEnd {
			b = ' '
		}
		sum += int64(b)
	}
	return sum
}

func plainFindHeader(data []byte) int {
	for at := 0; at+tarBlock <= len(data); at++ {
		if bytes.HasPrefix(data[at+tarMagicAt:], []byte(tarMagic)) {
			if sum, ok := parseOctal(data[at+tarSumAt : at+tarSumEnd]); ok && sum == plainChecksum(data[at:]) {
				return at
			}
		}
	}
	return -1
}

// FuzzTarDetection forges a valid header over the input, which mutation alone
// would seldom do, so that its type and size are the fuzzer's to choose.
func FuzzTarDetection(f *testing.F) {
	for _, format := range []tar.Format{tar.FormatGNU, tar.FormatPAX} {
		f.Add(makeTar(f, tarOptions{files: 1, maxFile: 100, format: format, nameLength: 300}), uint16(0))
	}
	f.Add(bytes.Repeat([]byte{0xff}, 600), uint16(33))
	f.Fuzz(func(t *testing.T, input []byte, forgeAt uint16) {
		data := slices.Clone(input)
		if header := data[min(int(forgeAt), len(data)):]; len(header) >= tarBlock {
			copy(header[tarMagicAt:], tarMagic)
			copy(header[tarSumAt:], fmt.Sprintf("%06o\x00 ", plainChecksum(header)))
		}
		if got, want := findHeader(data), plainFindHeader(data); got != want {
			t.Fatalf("found a header at %d, want %d", got, want)
		}
		if len(data) == 0 || len(data) > minSuperSize {
			return
		}
		var s Super
		if err := NewSplitter(bytes.NewReader(data), Options{}).Next(&s, make([]byte, len(data)+1)); err != nil {
			t.Fatal(err)
		}
		checkSuper(t, &s)
		if !bytes.Equal(s.Content, data) {
			t.Fatal("the content changed")
		}
		for _, p := range s.Pieces {
			first := plainFindHeader(data[p.Offset:])
			if p.Kind == Literal && first != 0 || p.Kind == Data && first >= 0 && first < p.Length {
				t.Fatalf("piece %+v, with the next header %d bytes on", p, first)
			}
		}
	})
}
