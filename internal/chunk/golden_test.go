package chunk

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

// goldenStream has noise, text, zeros and a tar that begins off any boundary.
// It writes its own headers, since archive/tar may change what it writes.
func goldenStream() []byte {
	noise := randomBytes(42, 3<<20)
	data := slices.Clone(noise[:2<<20+3])
	for _, b := range noise[:1<<20] {
		data = append(data, "etaoin shrdlu\n\t{"[b%16])
	}
	data = append(data, make([]byte, 2500_000)...)
	for i := range 300 {
		size := i * i * 31 % 20000
		header := make([]byte, tarBlock)
		copy(header, fmt.Sprint("file", i))
		copy(header[tarSizeAt:], fmt.Sprintf("%011o", size))
		header[tarTypeAt] = "0000xL5"[i%7]
		copy(header[tarMagicAt:], tarMagic)
		copy(header[tarSumAt:], fmt.Sprintf("%06o\x00 ", plainChecksum(header)))
		data = append(append(data, header...), noise[i*9973:][:size]...)
		data = append(data, make([]byte, -size&(tarBlock-1))...)
	}
	return data
}

// A change here means that new uploads stop sharing chunks with stored ones.
func TestCutPointsAndHashesAreFrozen(t *testing.T) {
	data, h := goldenStream(), NewHasher([32]byte{1, 2, 3}).Scoped([]byte("scope"))
	for options, want := range map[Options]string{
		{Algorithm: Gear}:  "9 super-chunks, 1053 pieces, f6d1c0f89a4573f1f0ec95e5f81f1c7a",
		{Algorithm: Rabin}: "9 super-chunks, 1104 pieces, a0ec0d9e2ced14bf3f9d582585d3f41b",
		{Raw: true}:        "9 super-chunks, 100 pieces, d3c6287d396610db0360fffcd26a65e3",
	} {
		all, pieces := sha256.New(), 0
		supers := split(t, bytes.NewReader(data), options)
		for _, s := range supers {
			h.Sum(s)
			fmt.Fprintln(all, s.ID, s.Feature, s.Pieces)
			pieces += len(s.Pieces)
		}
		if got := fmt.Sprintf("%d super-chunks, %d pieces, %.16x", len(supers), pieces, all.Sum(nil)); got != want {
			t.Errorf("%+v: got %q, want %q", options, got, want)
		}
	}
}
