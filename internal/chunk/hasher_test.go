package chunk

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/zeebo/blake3"
)

func keyedSum(t *testing.T, key [32]byte, data []byte) [32]byte {
	t.Helper()
	h, err := blake3.NewKeyed(key[:])
	if err != nil {
		t.Fatal(err)
	}
	_, _ = h.Write(data)
	return [32]byte(h.Sum(nil))
}

func TestSumFollowsTheFormat(t *testing.T) {
	key := [32]byte{1, 2, 3}
	var idKey [32]byte
	blake3.DeriveKey("onefold v1 super-chunk id", key[:], idKey[:])
	for _, s := range split(t, bytes.NewReader(mixture(t, 4, 3<<20)), Options{}) {
		NewHasher(key).Sum(s)
		var entries []byte
		for _, p := range s.Pieces {
			entries = binary.BigEndian.AppendUint32(append(entries, byte(p.Kind)), uint32(p.Length))
			var want Fingerprint
			if p.Kind != Zeros {
				digest := keyedSum(t, key, s.Bytes(p))
				entries = append(entries, digest[:]...)
				if p.Kind == Data {
					want = digest
				}
			}
			if p.Fingerprint != want {
				t.Fatalf("piece %+v should have the fingerprint %x", p, want)
			}
		}
		if s.ID != keyedSum(t, idKey, entries) {
			t.Fatalf("wrong ID %x", s.ID)
		}
	}
}

func TestNameNeedsOnlyLiteralsAndFingerprints(t *testing.T) {
	h := NewHasher([32]byte{1})
	s := split(t, bytes.NewReader(makeTar(t, tarOptions{files: 9})), Options{})[0]
	h.Sum(s)
	want, pieces := s.ID, slices.Clone(s.Pieces)
	for _, p := range s.Pieces {
		if p.Kind == Data {
			clear(s.Bytes(p))
		}
	}
	if h.Name(s); s.ID != want || !slices.Equal(s.Pieces, pieces) {
		t.Error("Name disagrees with Sum")
	}
	s.Content[0]++
	if h.Name(s); s.ID == want {
		t.Error("the ID ignores a literal")
	}
}

func TestKeysAndScopesShareNothing(t *testing.T) {
	h := NewHasher([32]byte{1})
	seen := map[[32]byte]bool{}
	sum := func(h *Hasher) *Super {
		s := &Super{Content: []byte("chunk"), Pieces: []Piece{{Length: 5}}}
		h.Sum(s)
		return s
	}
	for _, other := range []*Hasher{h, NewHasher([32]byte{2}), h.Scoped([]byte("a")), h.Scoped([]byte("b"))} {
		s := sum(other)
		seen[s.ID], seen[s.Pieces[0].Fingerprint] = true, true
	}
	if len(seen) != 8 {
		t.Errorf("only %d of 8 hashes differ", len(seen))
	}
	if !seen[sum(h.Scoped([]byte("a"))).ID] || sum(h.Scoped(nil)).ID != sum(h).ID {
		t.Error("equal scopes gave other IDs")
	}
}
