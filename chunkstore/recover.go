package chunkstore

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/chunkstore/internal/index"
)

// scanParallelism hides the latency of remote volumes.
const scanParallelism = 8

// A tail is the segments at the end of a container that nothing shows to have
// been synced. After a crash they may be acknowledged data, or torn, or sit
// only in the kernel's cache and vanish at the next power cut. So a tail is
// made readable as far as it verifies, and then written again.
type tails []*format.Segment

// catchUp indexes whatever the volume holds beyond what the index has seen.
// It must not run beside another catchUp or the removal of a container.
func (s *Store) catchUp(ctx context.Context) (tails, error) {
	behind, err := s.survey(ctx)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	var found tails
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(scanParallelism)
	for _, id := range behind {
		group.Go(func() error {
			tail, err := s.indexContainer(groupCtx, id)
			mu.Lock()
			defer mu.Unlock()
			found = append(found, tail...)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	slices.SortFunc(found, func(a, b *format.Segment) int { return cmp.Compare(a.Sequence, b.Sequence) })
	for _, segment := range found {
		if err := s.adopt(ctx, segment); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// rescan is catchUp for a store that is in use.
func (s *Store) rescan(ctx context.Context) error {
	return s.exclusively(ctx, func() error {
		_, err := s.catchUp(ctx)
		return err
	})
}

// survey compares the volume's listing with the closed containers that the
// index knows, and returns those with bytes that are not indexed.
func (s *Store) survey(ctx context.Context) ([]format.ContainerID, error) {
	missing := s.closedContainers()
	files, err := s.volume.List(ctx, format.ContainerPrefix)
	if err != nil {
		return nil, err
	}
	var behind []format.ContainerID
	for _, file := range files {
		id, ok := format.ParseName(file.Name)
		if _, closed := missing[id]; !ok || !closed && s.containers.mayBeWriting(id) {
			continue
		}
		delete(missing, id)
		s.index.UpdateContainer(id, func(c *index.Container) {
			c.Size, c.Lost = file.Size, max(c.Indexed-file.Size, 0)
			if !c.Sealed && c.Size > c.Indexed {
				behind = append(behind, id)
			}
		})
	}
	for id := range missing {
		s.index.UpdateContainer(id, func(c *index.Container) { c.Size, c.Lost = 0, c.Indexed })
	}
	return behind, nil
}

// closedContainers returns those that will not change any more.
func (s *Store) closedContainers() map[format.ContainerID]index.Container {
	closed := s.index.Containers()
	for id := range closed {
		if s.containers.isOpen(id) {
			delete(closed, id)
		} else {
			// It may have been closed since the first look.
			closed[id], _ = s.index.Container(id)
		}
	}
	return closed
}

// indexContainer adds a container's synced segments and returns its tail.
func (s *Store) indexContainer(ctx context.Context, id format.ContainerID) (tails, error) {
	state, _ := s.index.Container(id)
	segments, gaps, err := s.scan(ctx, id, state.Indexed, state.Size)
	if err != nil {
		return nil, err
	}
	durable := state.Durable
	for _, segment := range segments {
		durable = max(durable, segment.Synced)
	}
	s.index.UpdateContainer(id, func(c *index.Container) {
		if c.Durable = durable; len(gaps) > 0 {
			c.Gaps, c.Torn = c.Gaps || gaps[0] < durable, true
		}
	})
	for i, segment := range segments {
		if segment.End > durable && len(segment.Entries) > 0 {
			return segments[i:], nil
		}
		if err := s.publish(ctx, segment); err != nil {
			return nil, err
		}
	}
	return nil, s.throttle(ctx)
}

// scan returns the segments between two offsets, and where it found none.
func (s *Store) scan(ctx context.Context, id format.ContainerID, offset, size int64) (segments []*format.Segment, gaps []int64, err error) {
	scanner := s.scanner(ctx, id, size)
	for {
		segment, err := scanner.At(offset)
		if isDamage(err) {
			gaps = append(gaps, offset)
			segment, err = scanner.Search(offset)
		}
		if errors.Is(err, io.EOF) {
			return segments, gaps, nil
		} else if err != nil {
			return nil, nil, err
		}
		segments, offset = append(segments, segment), segment.End
	}
}

func (s *Store) scanner(ctx context.Context, id format.ContainerID, size int64) *format.Scanner {
	return &format.Scanner{Codec: s.codec, Container: id, Size: size, ReadAt: func(p []byte, off int64) error {
		return s.readAt(ctx, id, p, off)
	}}
}

// publish indexes a durable segment.
func (s *Store) publish(ctx context.Context, segment *format.Segment) error {
	if err := s.index.Add(ctx, segment, false); err != nil {
		return err
	}
	s.markIndexed(segment)
	return nil
}

func (s *Store) markIndexed(segment *format.Segment) {
	s.index.UpdateContainer(segment.Container, func(c *index.Container) {
		c.Indexed, c.Sealed = segment.End, len(segment.Entries) == 0
		for i := range segment.Entries {
			c.RawBytes += int64(segment.Entries[i].Raw)
		}
	})
}

// adopt makes a tail segment's items readable, where they verify and are not
// readable from elsewhere.
func (s *Store) adopt(ctx context.Context, segment *format.Segment) error {
	adopted := *segment
	adopted.Entries = nil
	cursor := s.index.Cursor()
	for _, entry := range segment.Entries {
		if _, err := s.readStored(ctx, &entry.Region); isDamage(err) {
			continue
		} else if err != nil {
			return err
		}
		entry.Items = slices.Clone(entry.Items)
		for i := range entry.Items {
			at, err := cursor.Locate(ctx, entry.Items[i].Number)
			if err == nil && at.Found() && *at.Region != entry.Region {
				if _, err = s.readLocation(ctx, at); err == nil {
					entry.Items[i].Number = 0
				}
			}
			if err != nil && !isDamage(err) {
				return err
			}
		}
		adopted.Entries = append(adopted.Entries, entry)
	}
	return s.index.Add(ctx, &adopted, true)
}

// secure writes again what is readable only from tails. Until it has, they
// count as not indexed, and every start weighs them anew.
func (s *Store) secure(ctx context.Context, found tails) error {
	var numbers []uint64
	cursor := s.index.Cursor()
	for _, segment := range found {
		for _, entry := range segment.Entries {
			for _, item := range entry.Items {
				l, err := cursor.Locate(ctx, item.Number)
				if err != nil {
					return err
				}
				if s.index.Health(l) == index.Unproven && *l.Region == entry.Region {
					numbers = append(numbers, item.Number)
				}
			}
		}
	}
	m := s.newMover(0)
	if _, err := m.move(ctx, numbers); err != nil {
		return errors.Join(err, m.commit(ctx))
	}
	if err := m.commit(ctx); err != nil {
		return err
	}
	for _, segment := range found {
		s.markIndexed(segment)
	}
	return nil
}
