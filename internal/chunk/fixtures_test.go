package chunk

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func randomBytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

type tarOptions struct {
	files    int
	format   tar.Format
	modified int64
	// nameLength pads each name; over 255 needs a GNU long name or a PAX block.
	nameLength int
	// maxFile is 12,000 if zero.
	maxFile int
}

// makeTar archives files of random bytes, which depend on their number alone.
func makeTar(tb testing.TB, o tarOptions) []byte {
	tb.Helper()
	if o.maxFile == 0 {
		o.maxFile = 12000
	}
	var out bytes.Buffer
	w, source := tar.NewWriter(&out), rand.NewChaCha8([32]byte{7})
	for i := range o.files {
		content := make([]byte, source.Uint64()%uint64(o.maxFile))
		_, _ = source.Read(content)
		if err := w.WriteHeader(&tar.Header{
			Name: fmt.Sprintf("%s%d", strings.Repeat("n", o.nameLength), i), Size: int64(len(content)),
			Mode: 0o644, ModTime: time.Unix(o.modified, 0), Format: o.format,
		}); err != nil {
			tb.Fatal(err)
		}
		if _, err := w.Write(content); err != nil {
			tb.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		tb.Fatal(err)
	}
	return out.Bytes()
}

// split cuts a whole stream, and checks what must hold of every super-chunk.
func split(tb testing.TB, r io.Reader, options Options) []*Super {
	tb.Helper()
	var supers []*Super
	sp, buf := NewSplitter(r, options), make([]byte, BufferSize)
	for {
		done, s := sp.Done(), new(Super)
		err := sp.Next(s, buf)
		if ended := errors.Is(err, io.EOF); len(supers) > 0 && done != ended {
			tb.Fatalf("Done was %v before Next returned %v", done, err)
		} else if ended {
			return supers
		}
		if err != nil {
			tb.Fatal(err)
		}
		checkSuper(tb, s)
		s.Content = slices.Clone(s.Content)
		clear(buf[:min(len(buf), len(s.Content)+lookahead)])
		supers = append(supers, s)
	}
}

func checkSuper(tb testing.TB, s *Super) {
	tb.Helper()
	end := 0
	for _, p := range s.Pieces {
		switch {
		case p.Offset != end || p.Length <= 0:
			tb.Fatalf("piece %+v does not continue at %d", p, end)
		case p.Kind == Data && p.Length > MaxSize:
			tb.Fatalf("chunk of %d bytes", p.Length)
		case p.Kind == Zeros && bytes.Count(s.Bytes(p), []byte{0}) != p.Length:
			tb.Fatalf("piece %+v is not all zeros", p)
		}
		end += p.Length
	}
	if end != len(s.Content) || end == 0 || end > MaxSuperSize || len(s.Pieces) > MaxPieces {
		tb.Fatalf("%d pieces cover %d of %d bytes", len(s.Pieces), end, len(s.Content))
	}
}

// piecesOf returns the content of all pieces of one kind.
func piecesOf(supers []*Super, kind Kind) (pieces []string) {
	for _, s := range supers {
		for _, p := range s.Pieces {
			if p.Kind == kind {
				pieces = append(pieces, string(s.Bytes(p)))
			}
		}
	}
	return pieces
}

// newBytes is the size of the chunks of next that old lacks.
func newBytes(old, next []*Super) (size int) {
	known := map[string]bool{}
	for _, piece := range piecesOf(old, Data) {
		known[piece] = true
	}
	for _, piece := range piecesOf(next, Data) {
		if !known[piece] {
			size += len(piece)
		}
	}
	return size
}
