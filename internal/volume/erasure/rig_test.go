package erasure

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/onefold-s3/onefold/internal/volume"
	"github.com/onefold-s3/onefold/internal/volume/faulty"
	vt "github.com/onefold-s3/onefold/internal/volume/volumetest"
)

var (
	look = volume.InspectOptions{ReadData: true}
	mend = volume.InspectOptions{ReadData: true, Repair: true}

	sound    = volume.Health{}
	degraded = volume.Health{Degraded: true}
	repaired = volume.Health{Degraded: true, Repaired: true}
	lost     = volume.Health{Degraded: true, Lost: true}
)

// rig is a set of members in memory that a test can take away and damage.
type rig struct {
	t       testing.TB
	parity  int
	timeout time.Duration
	mu      sync.Mutex
	members []Member
	seed    uint64
}

func newRig(t testing.TB, members, parity int) *rig {
	r := &rig{t: t, parity: parity}
	for range members {
		r.add()
	}
	return r
}

// open returns the volume as a new process sees it.
func (r *rig) open() *Volume {
	v, err := New(Options{Parity: r.parity, Timeout: r.timeout, Members: func() []Member {
		r.mu.Lock()
		defer r.mu.Unlock()
		return slices.Clone(r.members)
	}})
	vt.Must(r.t, err)
	return v
}

func (r *rig) blank() *faulty.Volume {
	r.seed++
	v := faulty.New(r.seed)
	v.SetDurableRemoves()
	return v
}

func (r *rig) add() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members = append(r.members, Member{ID: fmt.Sprint("m", len(r.members)), Volume: r.blank(), Up: true})
}

func (r *rig) change(do func(*Member), which ...int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, i := range which {
		do(&r.members[i])
	}
}

func (r *rig) down(which ...int)  { r.change(func(m *Member) { m.Up = false }, which...) }
func (r *rig) up(which ...int)    { r.change(func(m *Member) { m.Up = true }, which...) }
func (r *rig) empty(which ...int) { r.change(func(m *Member) { m.Volume = r.blank() }, which...) }

func (r *rig) disk(i int) *faulty.Volume { return r.members[i].Volume.(*faulty.Volume) }

// crash cuts the power to all members, and ends their faults.
func (r *rig) crash() {
	for i := range r.members {
		r.change(func(m *Member) { m.Volume = m.Volume.(*faulty.Volume).AfterCrash() }, i)
	}
}

// shard returns the one shard on a member.
func (r *rig) shard(member int) volume.File {
	r.t.Helper()
	files, err := r.disk(member).List(r.t.Context(), "")
	vt.Must(r.t, err)
	files = keep(files, func(f volume.File) bool { return strings.HasSuffix(f.Name, shardSuffix) })
	if len(files) != 1 {
		r.t.Fatalf("member %d has %v", member, files)
	}
	return files[0]
}

func (r *rig) expectFiles(want int) {
	r.t.Helper()
	var names []string
	for i := range r.members {
		names = append(names, vt.Names(r.t, r.disk(i), "")...)
	}
	if len(names) != want {
		r.t.Fatalf("the members hold %q, want %d files", names, want)
	}
}

func expectHealth(t testing.TB, v volume.Redundant, name string, opts volume.InspectOptions, want volume.Health) {
	t.Helper()
	got, err := v.Inspect(t.Context(), name, opts)
	vt.Must(t, err)
	if got != want {
		t.Fatalf("Inspect(%s, %+v) = %+v, want %+v", name, opts, got, want)
	}
}

func expectNames(t testing.TB, v volume.Volume, want ...string) {
	t.Helper()
	if got := vt.Names(t, v, ""); !slices.Equal(got, want) {
		t.Fatalf("listed %q, want %q", got, want)
	}
}

func readError(t testing.TB, v volume.Volume, name string, size int) error {
	return v.ReadAt(t.Context(), name, make([]byte, size), 0)
}
