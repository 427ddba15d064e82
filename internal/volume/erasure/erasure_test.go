package erasure

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/onefold-s3/onefold/internal/volume"
	"github.com/onefold-s3/onefold/internal/volume/faulty"
	vt "github.com/onefold-s3/onefold/internal/volume/volumetest"
)

func TestContract(t *testing.T) {
	for _, c := range []struct{ members, parity, away int }{{6, 2, 0}, {6, 2, 2}, {2, 1, 0}, {1, 0, 0}, {3, 0, 0}, {14, 3, 1}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			vt.Run(t, func(t *testing.T) volume.Volume {
				r := newRig(t, c.members, c.parity)
				for i := range c.away {
					r.down(i)
				}
				return r.open()
			})
		})
	}
}

func TestEveryPairCanBeLost(t *testing.T) {
	data := vt.Bytes(1, 50_000)
	for a := range 6 {
		for b := range a {
			r := newRig(t, 6, 2)
			writer := r.open()
			vt.Write(t, writer, "file", data)
			r.down(a)
			r.empty(b)
			for _, v := range []*Volume{writer, r.open()} {
				vt.Expect(t, v, "file", 0, data)
				expectNames(t, v, "file")
				expectHealth(t, v, "file", volume.InspectOptions{}, degraded)
			}
		}
	}
}

func TestEveryFlippedByteIsFoundAndMended(t *testing.T) {
	data := vt.Bytes(1, 2000)
	r := newRig(t, 3, 1)
	v := r.open()
	vt.Write(t, v, "file", data)
	for off := range r.shard(0).Size {
		member := int(off % 3)
		r.disk(member).Flip(r.shard(member).Name, off)
		vt.Expect(t, r.open(), "file", 0, data)
		expectHealth(t, v, "file", mend, repaired)
		expectHealth(t, v, "file", look, sound)
	}
}

func TestRotOnAllMembersInDifferentRows(t *testing.T) {
	data := vt.Bytes(1, 3<<20)
	r := newRig(t, 6, 2)
	v := r.open()
	vt.Write(t, v, "file", data)
	for i := range 6 {
		r.disk(i).Flip(r.shard(i).Name, rowOffset(int64(1022+i/2))+7)
	}
	expectHealth(t, v, "file", volume.InspectOptions{}, sound)
	vt.Expect(t, v, "file", 0, data)
	// The read was remembered, so no ReadData is needed.
	expectHealth(t, v, "file", volume.InspectOptions{Repair: true}, repaired)
	r.down(0, 1)
	vt.Expect(t, r.open(), "file", 0, data)
}

func TestSwappedCellsAreNotTrusted(t *testing.T) {
	cells := vt.Bytes(1, cellSize)
	l := layout{id: 1, geometry: geometry{data: 2, parity: 1}}
	l.salt(0).stamp(5, cells)
	otherFile, otherGeneration := l, l
	otherFile.id++
	otherGeneration.generation++
	if !l.salt(0).verify(5, cells) || l.salt(0).verify(6, cells) || l.salt(1).verify(5, cells) ||
		otherFile.salt(0).verify(5, cells) || otherGeneration.salt(0).verify(5, cells) {
		t.Fatal("a cell must be valid in its own place and nowhere else")
	}
}

func TestOverhead(t *testing.T) {
	r := newRig(t, 6, 2)
	a := vt.Create(t, r.open(), "file")
	const batches, size = 4, 1<<20 + 1
	for i := range uint64(batches) {
		_, err := a.Append(t.Context(), vt.Bytes(i, size))
		vt.Must(t, err)
	}
	if ratio := float64(6*r.shard(0).Size) / (batches * size); ratio < 1.5 || ratio > 1.52 {
		t.Fatalf("4+2 stores %.4f times the data", ratio)
	}
}

func TestAwayIsNeverAbsent(t *testing.T) {
	r := newRig(t, 6, 2)
	r.down(3, 4, 5)
	vt.Write(t, r.open(), "narrow", []byte("on three members"))
	r.up(3, 4, 5)
	vt.Write(t, r.open(), "wide", []byte("on six"))
	r.down(0, 1, 2)

	v := r.open()
	_, err := v.List(t.Context(), "")
	vt.ExpectError(t, err, volume.ErrUnavailable)
	vt.ExpectError(t, v.Remove(t.Context(), "narrow"), volume.ErrUnavailable)
	for _, name := range []string{"narrow", "wide"} {
		vt.ExpectError(t, readError(t, v, name, 1), volume.ErrUnavailable)
		_, err = v.Inspect(t.Context(), name, mend)
		vt.ExpectError(t, err, volume.ErrUnavailable)
	}
	r.up(0)
	vt.Expect(t, v, "narrow", 0, []byte("on three members"))
	vt.Expect(t, v, "wide", 0, []byte("on six"))
}

func TestLossIsListedAndLeftAlone(t *testing.T) {
	for _, closed := range []bool{true, false} {
		r := newRig(t, 6, 2)
		a := vt.Create(t, r.open(), "file")
		_, err := a.Append(t.Context(), vt.Bytes(1, 9000))
		vt.Must(t, err)
		vt.Must(t, a.Sync(t.Context()))
		if closed {
			vt.Must(t, a.Close())
		}
		r.empty(0, 1, 2)
		v := r.open()
		if size := vt.Size(t, v, "file"); size < 9000 {
			t.Fatalf("size %d", size)
		}
		vt.ExpectError(t, readError(t, v, "file", 9000), volume.ErrDamaged)
		expectHealth(t, v, "file", volume.InspectOptions{Repair: true}, lost)
		for range 100 {
			vt.ExpectError(t, readError(t, v, "file", 1), volume.ErrDamaged)
		}
		if lists := r.disk(5).Counters().Lists; lists > 50 {
			t.Fatalf("reading a lost file took %d listings", lists)
		}
		r.expectFiles(3)
	}
}

func TestTruncatedShards(t *testing.T) {
	data := vt.Bytes(1, 40_000)
	r := newRig(t, 6, 2)
	vt.Write(t, r.open(), "file", data)
	size := vt.Size(t, r.open(), "file")
	for i, length := range []int64{0, rowOffset(3) + sealSize, rowOffset(10) + 100} {
		r.disk(i).Truncate(r.shard(i).Name, length)
		v := r.open()
		if got := vt.Size(t, v, "file"); got != size {
			t.Fatalf("size %d with %d truncated shards, want %d", got, i+1, size)
		}
		if i < 2 {
			vt.Expect(t, v, "file", 0, data)
			expectHealth(t, v, "file", volume.InspectOptions{}, degraded)
		}
	}
	v := r.open()
	vt.ExpectError(t, readError(t, v, "file", len(data)), volume.ErrDamaged)
	// What is left gets its parity back, and what is lost stays an error.
	expectHealth(t, v, "file", mend, lost)
	r.down(4, 5)
	vt.Expect(t, r.open(), "file", 0, data[:10*4*cellData])
	r.up(4, 5)
	vt.ExpectError(t, readError(t, r.open(), "file", len(data)), volume.ErrDamaged)
}

func TestWritesNeedTheirParity(t *testing.T) {
	r := newRig(t, 4, 2)
	r.down(0, 1)
	_, err := r.open().Create(t.Context(), "file")
	vt.ExpectError(t, err, volume.ErrUnavailable)
	r.expectFiles(0)
}

func TestRetryAvoidsTheMemberThatFailed(t *testing.T) {
	for _, failing := range []faulty.Op{faulty.OpAppend, faulty.OpSync} {
		r := newRig(t, 4, 1)
		v := r.open()
		a := vt.Create(t, v, "first")
		r.disk(2).SetHook(func(_ context.Context, op faulty.Op, _ string) error {
			if op == failing {
				return fmt.Errorf("%s broke", op)
			}
			return nil
		})
		_, _ = a.Append(t.Context(), []byte("data")) // Sync repeats its error.
		vt.ExpectError(t, a.Sync(t.Context()), volume.ErrUnavailable)
		vt.Write(t, v, "second", []byte("data"))
		// A new process finds out for itself.
		vt.Write(t, r.open(), "third", []byte("data"))
	}
}

func TestFullMembers(t *testing.T) {
	r := newRig(t, 3, 1)
	fill := func(i int) {
		r.disk(i).SetCapacity(0)
		vt.Write(t, r.disk(i), "ballast", make([]byte, 95_000))
		r.disk(i).SetCapacity(100_000)
	}
	fill(0)
	v := r.open()
	vt.Write(t, v, "file", []byte("on the other two"))
	before := r.shard(1)
	expectHealth(t, v, "file", mend, sound)
	if r.shard(1) != before {
		t.Fatal("a file was copied although it could get no wider")
	}
	fill(1)
	_, err := v.Create(t.Context(), "refused")
	vt.ExpectError(t, err, volume.ErrFull)
	a, err := v.Create(volume.WithReserve(t.Context()), "reserved")
	vt.Must(t, err)
	vt.Must(t, a.Close())
	vt.Must(t, v.Remove(t.Context(), "file"))
	expectNames(t, v, "reserved")
}

func TestManyMembersShareTheFiles(t *testing.T) {
	r := newRig(t, 20, 2)
	v := r.open()
	for i := range 40 {
		vt.Write(t, v, fmt.Sprint(i), []byte("x"))
	}
	r.expectFiles(40 * (maxData + 2))
	for i := range r.members {
		if r.disk(i).StoredBytes() == 0 {
			t.Errorf("member %d got nothing", i)
		}
	}
}

func TestHangingMember(t *testing.T) {
	data := vt.Bytes(1, 9000)
	r := newRig(t, 2, 1)
	vt.Write(t, r.open(), "file", data)
	r.add()
	r.timeout = 3 * time.Second
	for i := range 2 {
		cached := r.open()
		expectNames(t, cached, "file")
		r.disk(i).SetHook(func(ctx context.Context, _ faulty.Op, _ string) error {
			<-ctx.Done()
			return ctx.Err()
		})
		vt.Expect(t, cached, "file", 0, data)
		v := r.open()
		vt.Expect(t, v, "file", 0, data)
		vt.Write(t, v, "other", data)
		vt.Must(t, v.Remove(t.Context(), "other"))
		r.disk(i).SetHook(nil)
	}
}

func TestRemovalWhileAMemberIsAway(t *testing.T) {
	for _, members := range []int{2, 6} {
		for _, retired := range []time.Time{{}, time.Now()} {
			r := newRig(t, members, 1)
			vt.Write(t, r.open(), "file", []byte("old"))
			r.change(func(m *Member) { m.Up, m.Retired = false, retired }, 0)
			vt.Must(t, r.open().Remove(t.Context(), "file"))
			expectNames(t, r.open())
			r.up(0)
			vt.ExpectError(t, readError(t, r.open(), "file", 1), volume.ErrNotFound)
			expectNames(t, r.open())
			r.expectFiles(0)
		}
	}
}

func TestAbortedCreateIsCleanedUp(t *testing.T) {
	r := newRig(t, 6, 2)
	for i, age := range []time.Duration{0, 2 * clockMargin} {
		s := shardName{layout: layout{id: time.Now().Add(-age).UnixNano(), geometry: geometry{data: 4, parity: 2}}}
		vt.Write(t, r.disk(i), s.path("file"), s.header(0))
	}
	expectNames(t, r.open())
	// The recent one may be another process's Create.
	r.expectFiles(1)
	vt.Write(t, r.open(), "file", []byte("new"))
	vt.Expect(t, r.open(), "file", 0, []byte("new"))
}

func TestNewerShardsAreRefused(t *testing.T) {
	r := newRig(t, 2, 1)
	vt.Write(t, r.disk(0), "file.1.shard2", nil)
	if _, err := r.open().List(t.Context(), ""); err == nil {
		t.Fatal("a listing left out a file that it could not read")
	}
}

func BenchmarkRead(b *testing.B) {
	for name, lost := range map[string][]int{"whole": nil, "degraded": {0, 1}} {
		b.Run(name, func(b *testing.B) {
			r, p := newRig(b, 6, 2), vt.Bytes(1, 1<<20)
			v := r.open()
			vt.Write(b, v, "file", p)
			r.down(lost...)
			b.SetBytes(int64(len(p)))
			for b.Loop() {
				vt.Must(b, v.ReadAt(b.Context(), "file", p, 0))
			}
		})
	}
}
