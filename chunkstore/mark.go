package chunkstore

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/chunkstore/internal/index"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/node"
)

// collection is the node's share of one collection. Store.mu guards it until it
// is closed; after that it does not change. A nil collection frees nothing.
type collection struct {
	id uint64
	// Numbers from horizon up were given out after it began, and all stay.
	horizon uint64
	// Numbers below floor stay too: a live record is lost, and may name any
	// number below its own. Its container could yet come back.
	floor uint64
	// keep is the marked and pinned numbers between the two.
	keep *roaring64.Bitmap
	// doubt is set if a live record or chunk is not in health.
	doubt bool
	// closed ends pinning: what is not kept by now is dead, and matches nothing.
	closed bool
}

func (c *collection) dead(number uint64) bool {
	return number >= c.floor && number < c.horizon && !c.keep.Contains(number)
}

// pin keeps a number, unless it is too late for that.
func (c *collection) pin(number uint64) bool {
	switch {
	case c == nil || number >= c.horizon:
		return true
	case c.closed:
		return !c.dead(number)
	}
	c.keep.Add(number)
	return true
}

// pinRecord keeps a record with its chunks, unless it is too late for that.
func (c *collection) pinRecord(number uint64, record *format.Record) bool {
	if c == nil {
		return true
	}
	if !c.closed {
		addChunks(c.keep, record)
		return c.pin(number)
	}
	for _, run := range record.Runs {
		for i := 0; run.Kind == chunk.Data && i < run.Count; i++ {
			if c.dead(run.First + uint64(i)) {
				return false
			}
		}
	}
	return c.pin(number)
}

// Begin implements node.Collector.
func (s *Store) Begin(ctx context.Context, id uint64) error {
	release, err := s.maintain(ctx)
	if err != nil {
		return err
	}
	defer release()
	s.gate.Lock()
	s.mu.Lock()
	s.collection = &collection{id: id, horizon: s.nextNumber, keep: roaring64.New()}
	s.mu.Unlock()
	s.gate.Unlock()
	// Earlier Puts pinned nothing, so Mark must be able to find their records.
	s.settle(ctx, true)
	return nil
}

// current returns the collection with that ID, while it takes marks.
func (s *Store) current(id uint64) (*collection, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.collection; c != nil && c.id == id && !c.closed {
		return c, nil
	}
	return nil, node.ErrForgotten
}

// Mark implements node.Collector.
func (s *Store) Mark(ctx context.Context, id uint64, refs []node.Ref, tentative bool) error {
	// With the lock, no record moves and no sweep starts under the marks.
	release, err := s.maintain(ctx)
	if err != nil {
		return err
	}
	defer release()
	c, err := s.current(id)
	cursor := s.index.Cursor()
	for i := 0; err == nil && i < len(refs); i++ {
		err = s.mark(ctx, c, cursor, refs[i], tentative)
	}
	return s.noteIndexDamage(ctx, err)
}

// mark keeps one copy of a record if it is certainly good, and else them all.
func (s *Store) mark(ctx context.Context, c *collection, cursor *index.Cursor, ref node.Ref, tentative bool) error {
	numbers, err := s.index.Record(ctx, ref)
	if err != nil {
		return err
	}
	records := make([]*format.Record, len(numbers))
	sound := false
	for i, number := range numbers {
		var health index.Health
		if records[i], health, err = s.examine(ctx, cursor, number, wholeOf(ref)); err != nil {
			return err
		}
		if sound = health == index.Healthy; sound && len(numbers) > 1 {
			into := make([]byte, records[i].Size())
			err := s.readExtent(ctx, cursor, records[i], node.Extent{Slice: node.Slice{Ref: ref, Length: len(into)}, Into: into})
			if sound = err == nil; !sound && !isDamage(err) {
				return err
			}
		}
		if sound {
			numbers, records = numbers[i:i+1], records[i:i+1]
			break
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !sound && !tentative {
		if c.doubt = true; len(numbers) == 0 {
			c.floor = c.horizon
		}
	}
	for i, number := range numbers {
		if records[i] != nil {
			c.pinRecord(number, records[i])
		} else if number < c.horizon {
			c.floor = max(c.floor, number+1)
		}
	}
	return nil
}
