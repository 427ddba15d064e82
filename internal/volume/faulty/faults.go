package faulty

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/onefold-s3/onefold/internal/volume"
)

// Op names a call that can fail.
type Op string

// The calls of a volume and its appenders.
const (
	OpCreate Op = "create"
	OpAppend Op = "append"
	OpSync   Op = "sync"
	OpRead   Op = "read"
	OpList   Op = "list"
	OpRemove Op = "remove"
	OpSpace  Op = "space"
)

// Hook runs before each call, and may block or use the volume. If it returns an
// error, the call returns that and has no effect.
type Hook func(ctx context.Context, op Op, name string) error

// call runs do under the lock. A call chosen to fail still runs, so that it can
// have part of its effect, and then returns volume.ErrUnavailable.
func (v *Volume) call(ctx context.Context, op Op, name string, do func(failing bool) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	v.mu.Lock()
	hook := v.hook
	v.mu.Unlock()
	if hook != nil {
		if err := hook(ctx, op, name); err != nil {
			return err
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.counters.Calls++
	failing := v.shouldFail != nil && v.shouldFail()
	err := do(failing)
	if failing {
		v.counters.Faults++
		return fmt.Errorf("injected fault in %s %s: %w", op, name, volume.ErrUnavailable)
	}
	return err
}

func (v *Volume) toss() bool { return v.rand.IntN(2) == 0 }

func (v *Volume) locked(do func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	do()
}

// failWhen replaces the fault schedule. Calls are numbered from 1, from now.
func (v *Volume) failWhen(fails func(call int) bool) {
	call := 0
	v.locked(func() { v.shouldFail = func() bool { call++; return fails(call) } })
}

// FailEvery fails every nth call from now on.
func (v *Volume) FailEvery(n int) { v.failWhen(func(call int) bool { return call%n == 0 }) }

// FailAfter lets n more calls pass and fails all later ones.
func (v *Volume) FailAfter(n int) { v.failWhen(func(call int) bool { return call > n }) }

// FailOnce lets n more calls pass and fails only the next.
func (v *Volume) FailOnce(n int) { v.failWhen(func(call int) bool { return call == n+1 }) }

// FailRandomly fails each call with the given probability.
func (v *Volume) FailRandomly(probability float64) {
	v.failWhen(func(int) bool { return v.rand.Float64() < probability })
}

// Heal ends the faults set by the Fail methods.
func (v *Volume) Heal() { v.locked(func() { v.shouldFail = nil }) }

// SetHook installs hook; nil removes it.
func (v *Volume) SetHook(hook Hook) { v.locked(func() { v.hook = hook }) }

// SetCapacity limits the sum of the file sizes, of which a tenth is the
// reserve. Zero is no limit.
func (v *Volume) SetCapacity(bytes int64) { v.locked(func() { v.capacity = bytes }) }

// SetPadding pads each later batch with zeros to a multiple of bytes.
func (v *Volume) SetPadding(bytes int64) { v.locked(func() { v.padding = bytes }) }

// SetDurableRemoves keeps a crash from bringing removed files back, as the
// members of an erasure volume must.
func (v *Volume) SetDurableRemoves() { v.locked(func() { v.durableRemoves = true }) }

// Flip inverts one byte of a file, and reports whether there was such a byte.
func (v *Volume) Flip(name string, off int64) (found bool) {
	v.locked(func() {
		f := v.files[name]
		if found = f != nil && off >= 0 && off < int64(len(f.data)); found {
			f.data[off] ^= 0xff
		}
	})
	return found
}

// Truncate cuts a file short, synced or not.
func (v *Volume) Truncate(name string, size int64) {
	v.locked(func() {
		if f := v.files[name]; f != nil && size < int64(len(f.data)) {
			f.data, f.synced = f.data[:size], min(f.synced, int(size))
		}
	})
}

// Crash cuts the power: open appenders die, and whatever was not synced is
// kept, dropped or garbled. Faults stay as they were set.
func (v *Volume) Crash() {
	v.locked(func() {
		v.files = v.survivors()
		clear(v.removed)
		v.crashes++
	})
}

// AfterCrash returns a new volume, free of faults, with what a crash at this
// moment could leave. Those who still use v cannot touch it.
func (v *Volume) AfterCrash() *Volume {
	v.mu.Lock()
	defer v.mu.Unlock()
	next := New(v.rand.Uint64())
	next.files, next.capacity, next.padding = v.survivors(), v.capacity, v.padding
	next.durableRemoves = v.durableRemoves
	return next
}

func (v *Volume) survivors() map[string]*file {
	files := map[string]*file{}
	for _, name := range slices.Sorted(maps.Keys(v.removed)) {
		if v.toss() {
			files[name] = v.afterCrash(v.removed[name])
		}
	}
	for _, name := range slices.Sorted(maps.Keys(v.files)) {
		if f := v.files[name]; f.named || v.toss() {
			files[name] = v.afterCrash(f)
		}
	}
	return files
}

func (v *Volume) afterCrash(f *file) *file {
	data := slices.Clone(f.data)
	if unsynced := len(data) - f.synced; unsynced > 0 {
		from := f.synced + v.rand.IntN(unsynced)
		to := from + 1 + v.rand.IntN(len(data)-from)
		switch v.rand.IntN(5) {
		case 0:
			data = data[:f.synced]
		case 1:
			data = data[:from]
		case 2:
			clear(data[from:to])
		case 3:
			for i := from; i < to; i++ {
				data[i] = byte(v.rand.Uint32())
			}
		}
	}
	return &file{data: data, synced: len(data), named: true}
}
