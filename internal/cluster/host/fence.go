package host

import (
	"context"
	"fmt"
	"sync"

	"github.com/onefold-s3/onefold/internal/volume"
)

// fence guards the files of one owner on one node.
//
// Any call under a generation raises the fence to it, and changes are taken
// only at the fence's height. A new writer starts by listing the files on so
// many nodes that every stripe touches one of them; so once it has, no earlier
// writer can get another byte acknowledged, or remove a file that it has seen.
type fence struct {
	// mu is held for reading throughout each change.
	mu         sync.RWMutex
	generation uint64
}

func (f *fence) raise(generation uint64) {
	f.mu.RLock()
	low := f.generation < generation
	f.mu.RUnlock()
	if low {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.generation = max(f.generation, generation)
	}
}

// guard returns v as a writer of that generation may use it.
func (f *fence) guard(v volume.Volume, generation uint64) volume.Volume {
	f.raise(generation)
	return guarded{Volume: v, permit: func(_ context.Context, change func() error, _ bool) error {
		f.mu.RLock()
		defer f.mu.RUnlock()
		if generation < f.generation {
			return fenced(generation, f.generation)
		}
		return change()
	}}
}

func fenced(generation, current uint64) error {
	return fmt.Errorf("%w: generation %d of the node may not write, since %d has begun", volume.ErrUnavailable, generation, current)
}

// permit makes a change, or refuses it. commits is true for a Sync.
type permit func(ctx context.Context, change func() error, commits bool) error

// guarded is a volume that changes only by permit.
type guarded struct {
	volume.Volume
	permit permit
}

func (g guarded) Create(ctx context.Context, name string) (volume.Appender, error) {
	file := guardedFile{permit: g.permit}
	err := g.permit(ctx, func() (err error) {
		file.Appender, err = g.Volume.Create(ctx, name)
		return err
	}, false)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func (g guarded) Remove(ctx context.Context, name string) error {
	return g.permit(ctx, func() error { return g.Volume.Remove(ctx, name) }, false)
}

type guardedFile struct {
	volume.Appender
	permit permit
}

func (f guardedFile) Append(ctx context.Context, parts ...[]byte) (offset int64, err error) {
	err = f.permit(ctx, func() (err error) {
		offset, err = f.Appender.Append(ctx, parts...)
		return err
	}, false)
	return offset, err
}

func (f guardedFile) Sync(ctx context.Context) error {
	return f.permit(ctx, func() error { return f.Appender.Sync(ctx) }, true)
}
