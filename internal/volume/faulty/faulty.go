// Package faulty is a volume in memory for tests. It can fail any call, tear a
// write, rot a byte, fill up, and lose in a crash all that the volume contract
// allows it to lose. Its choices follow from a seed.
package faulty

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/onefold-s3/onefold/internal/volume"
)

// Volume is a volume.Volume that behaves well until it is told otherwise.
type Volume struct {
	mu    sync.Mutex
	rand  *rand.Rand
	files map[string]*file
	// removed holds the files that a crash may bring back. Any Sync makes the
	// removals before it durable, as a journal would.
	removed        map[string]*file
	durableRemoves bool
	crashes        int
	capacity       int64
	padding        int64
	counters       Counters
	// shouldFail is asked once for each call.
	shouldFail func() bool
	hook       Hook
}

type file struct {
	data []byte
	// synced is the durable length; named says that the name is durable.
	synced int
	named  bool
}

// Counters sums up the use of a Volume.
type Counters struct {
	// Calls counts every call that can fail; Faults, those made to.
	Calls, Faults                           int64
	Creates, Appends, Syncs, Reads, Removes int64
	Lists                                   int64
	ReadBytes, WrittenBytes                 int64
}

// New returns an empty volume with no limit.
func New(seed uint64) *Volume {
	return &Volume{
		rand:    rand.New(rand.NewPCG(seed, 0)),
		files:   map[string]*file{},
		removed: map[string]*file{},
	}
}

// Create implements volume.Volume. When it fails, it may leave an empty file.
func (v *Volume) Create(ctx context.Context, name string) (volume.Appender, error) {
	if err := volume.CheckName(name); err != nil {
		return nil, err
	}
	f := &file{}
	a := &appender{volume: v, name: name, file: f}
	err := v.call(ctx, OpCreate, name, func(failing bool) error {
		v.counters.Creates++
		if v.files[name] != nil {
			return fmt.Errorf("%s: %w", name, volume.ErrExists)
		}
		if !failing || v.toss() {
			v.files[name] = f
		}
		a.crashes = v.crashes
		return nil
	})
	if err != nil {
		return nil, err
	}
	return a, nil
}

// ReadAt implements volume.Volume.
func (v *Volume) ReadAt(ctx context.Context, name string, p []byte, off int64) error {
	return v.call(ctx, OpRead, name, func(failing bool) error {
		v.counters.Reads++
		f := v.files[name]
		switch {
		case failing:
			clear(p)
		case f == nil:
			return fmt.Errorf("%s: %w", name, volume.ErrNotFound)
		case off < 0 || off > int64(len(f.data)-len(p)):
			return fmt.Errorf("%s ends before byte %d: %w", name, off+int64(len(p)), volume.ErrDamaged)
		default:
			v.counters.ReadBytes += int64(copy(p, f.data[off:]))
		}
		return nil
	})
}

// List implements volume.Volume.
func (v *Volume) List(ctx context.Context, prefix string) ([]volume.File, error) {
	var files []volume.File
	err := v.call(ctx, OpList, prefix, func(bool) error {
		v.counters.Lists++
		for _, name := range slices.Sorted(maps.Keys(v.files)) {
			if strings.HasPrefix(name, prefix) {
				files = append(files, volume.File{Name: name, Size: int64(len(v.files[name].data))})
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return files, nil
}

// Remove implements volume.Volume. When it fails, the file may be gone or not.
func (v *Volume) Remove(ctx context.Context, name string) error {
	return v.call(ctx, OpRemove, name, func(failing bool) error {
		v.counters.Removes++
		if f := v.files[name]; f != nil && (!failing || v.toss()) {
			delete(v.files, name)
			if !v.durableRemoves {
				v.removed[name] = f
			}
		}
		return nil
	})
}

// Space implements volume.Volume.
func (v *Volume) Space(ctx context.Context) (volume.Space, error) {
	var space volume.Space
	err := v.call(ctx, OpSpace, "", func(bool) error {
		if v.capacity > 0 {
			space = volume.Space{Total: v.capacity, Free: v.free(ctx)}
		}
		return nil
	})
	return space, err
}

// free holds back a tenth of the capacity, except from volume.WithReserve.
func (v *Volume) free(ctx context.Context) int64 {
	room := v.capacity
	if !volume.MayUseReserve(ctx) {
		room -= v.capacity / 10
	}
	return max(room-v.stored(), 0)
}

func (v *Volume) stored() int64 {
	var size int64
	for _, f := range v.files {
		size += int64(len(f.data))
	}
	return size
}

// StoredBytes returns the sum of the sizes of all files.
func (v *Volume) StoredBytes() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.stored()
}

// Counters returns the counts so far.
func (v *Volume) Counters() Counters {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.counters
}

type appender struct {
	volume  *Volume
	name    string
	file    *file
	crashes int
	err     error
}

func (a *appender) Append(ctx context.Context, parts ...[]byte) (int64, error) {
	v := a.volume
	var off int64
	err := a.call(ctx, OpAppend, func(failing bool) error {
		v.counters.Appends++
		batch := slices.Concat(parts...)
		if v.padding > 0 {
			batch = append(batch, make([]byte, (v.padding-int64(len(batch))%v.padding)%v.padding)...)
		}
		if v.capacity > 0 && int64(len(batch)) > v.free(ctx) {
			return fmt.Errorf("%s: %w", a.name, volume.ErrFull)
		}
		if failing {
			batch = batch[:v.rand.IntN(len(batch)+1)]
		}
		off = int64(len(a.file.data))
		a.file.data = append(a.file.data, batch...)
		v.counters.WrittenBytes += int64(len(batch))
		return nil
	})
	return off, err
}

func (a *appender) Sync(ctx context.Context) error {
	v := a.volume
	return a.call(ctx, OpSync, func(failing bool) error {
		v.counters.Syncs++
		if !failing || v.toss() {
			a.file.synced, a.file.named = len(a.file.data), true
			clear(v.removed)
		}
		return nil
	})
}

func (a *appender) call(ctx context.Context, op Op, do func(failing bool) error) error {
	if a.err == nil {
		a.err = a.volume.call(ctx, op, a.name, func(failing bool) error {
			if a.crashes != a.volume.crashes {
				return fmt.Errorf("%s was opened before a crash: %w", a.name, volume.ErrUnavailable)
			}
			return do(failing)
		})
	}
	return a.err
}

func (a *appender) Close() error {
	a.err = os.ErrClosed
	return nil
}
