package host

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/onefold-s3/onefold/internal/volume"
	"github.com/onefold-s3/onefold/internal/volume/erasure"
)

// When a node stops, the write that others had under way reaches only some
// shards of their open containers. Nothing acknowledged is short of parity, but
// the files count as degraded. Their owners even them out once all nodes are
// back, so that a restart leaves nothing for the operator to repair.

// newestFiles is more containers than a chunk store has open at once.
const newestFiles = 64

// openFile is a striped file that is being written.
type openFile struct {
	volume.Appender
	containers *containers
	name       string
}

func (f openFile) Append(ctx context.Context, parts ...[]byte) (int64, error) {
	offset, err := f.Appender.Append(ctx, parts...)
	return offset, f.note(err)
}

func (f openFile) Sync(ctx context.Context) error { return f.note(f.Appender.Sync(ctx)) }

func (f openFile) Close() error {
	defer f.containers.open.Delete(f.name)
	return f.note(f.Appender.Close())
}

func (f openFile) note(err error) error {
	if err != nil {
		f.containers.torn.Store(f.name, nil)
	}
	return err
}

// suspectNewest notes the files that the node may have had open when it last
// stopped. It fails while too few peers are in reach to list them.
func (c *containers) suspectNewest(ctx context.Context) error {
	files, err := c.List(ctx, containersPrefix)
	slices.SortFunc(files, func(a, b volume.File) int { return strings.Compare(path.Base(a.Name), path.Base(b.Name)) })
	for _, file := range files[max(len(files)-newestFiles, 0):] {
		if !c.isWhole(file.Name) {
			c.torn.Store(file.Name, nil)
		}
	}
	return err
}

// mend repairs the torn files, unless a node is away. What fails waits for the next call.
func (c *containers) mend(ctx context.Context) {
	away := func(m erasure.Member) bool { return !m.Up && m.Retired.IsZero() }
	for key := range c.torn.Range {
		name, _ := key.(string)
		if _, open := c.open.Load(name); open {
			continue
		}
		if slices.ContainsFunc(c.members(), away) {
			return
		}
		health, err := c.striped.Inspect(ctx, name, volume.InspectOptions{})
		if err == nil && health.Degraded {
			_, err = c.striped.Inspect(ctx, name, volume.InspectOptions{Repair: true})
		}
		if err == nil || errors.Is(err, volume.ErrNotFound) {
			c.torn.Delete(name)
		}
	}
}
