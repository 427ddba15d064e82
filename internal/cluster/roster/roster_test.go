package roster_test

import (
	"slices"
	"testing"

	"github.com/onefold-s3/onefold/internal/cluster/roster"
	"github.com/onefold-s3/onefold/internal/node"
)

func owners(r *roster.Roster) (ids []string) {
	for _, bin := range r.Bins() {
		ids = append(ids, r.Nodes[bin.Owner].Id+r.Nodes[bin.Source].Id)
	}
	return ids
}

func TestBinsStayPutOnceTheClusterIsUsed(t *testing.T) {
	r := roster.New()
	r.Add("d")
	r.Add("b")
	if got := owners(r)[:3]; !slices.Equal(got, []string{"bb", "dd", "bb"}) {
		t.Fatalf("an unused cluster deals %v", got)
	}
	bins := r.Bins()
	bins[0] = node.Bin{Owner: 1, Source: 0}
	r.SetBins(bins)
	want, version := owners(r), r.TableVersion

	for _, id := range []string{"a", "c", "e"} {
		r.Add(id)
	}
	if err := r.Remove("c"); err != nil || r.Remove("b") == nil {
		t.Fatalf("only a node without bins may go: %v", err)
	}
	encoded, err := r.Encode()
	if err == nil {
		r, err = roster.Decode(encoded)
	}
	if err != nil || !slices.Equal(owners(r), want) || r.TableVersion <= version {
		t.Errorf("joins and a removal moved bins, or kept the version: %v", err)
	}
}

func TestDecodeRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*roster.Roster){
		"a newer format":    func(r *roster.Roster) { r.Format++ },
		"a short table":     func(r *roster.Roster) { r.Owners = r.Owners[1:] },
		"an unknown source": func(r *roster.Roster) { r.Sources[5] = 1 },
	} {
		r := roster.New()
		r.Add("a")
		spoil(r)
		encoded, _ := r.Encode()
		if _, err := roster.Decode(encoded); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}
