package index

import (
	"bytes"
	"context"
	"slices"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/internal/kv"
	"github.com/onefold-s3/onefold/internal/node"
)

// changes is what has not reached the database yet.
type changes struct {
	chunks map[chunkKey]Copies
	pages  map[uint64]*page
	// records holds additions, which are merged with what the database has.
	records map[node.Ref][]uint64
	damage  map[regionKey]bool
	// containers holds nil for one that was removed.
	containers map[format.ContainerID]*Container
}

func newChanges() *changes {
	return &changes{
		chunks: map[chunkKey]Copies{}, pages: map[uint64]*page{}, records: map[node.Ref][]uint64{},
		damage: map[regionKey]bool{}, containers: map[format.ContainerID]*Container{},
	}
}

// size approximates the memory of the changes, in bytes.
func (c *changes) size() int {
	return len(c.pages)*pageBytes + (len(c.chunks)+len(c.records)+len(c.damage)+len(c.containers))*96
}

// Backlog is the memory, in bytes, of the changes that await a Flush.
func (x *Index) Backlog() int {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.dirty.size() + x.flushing.size()
}

// Flush makes every change so far durable.
func (x *Index) Flush(ctx context.Context) error {
	x.flushMu.Lock()
	defer x.flushMu.Unlock()
	// What a failed flush left behind goes first, to keep the order.
	if err := x.write(ctx); err != nil {
		return err
	}
	x.mu.Lock()
	x.dirty, x.flushing = x.flushing, x.dirty
	x.mu.Unlock()
	return x.write(ctx)
}

// write empties flushing into the database. The caller holds flushMu.
func (x *Index) write(ctx context.Context) error {
	c := x.flushing
	if c.size() == 0 {
		return nil
	}
	batch, err := x.recordMutations(ctx, c.records)
	if err != nil {
		return err
	}
	batch = appendChunkMutations(batch, c.chunks)
	for number, p := range c.pages {
		batch = append(batch, mutation(pageKey(number), p.encode()))
	}
	// Sorted keys are much cheaper for the database to take.
	slices.SortFunc(batch, func(a, b kv.Mutation) int { return bytes.Compare(a.Key, b.Key) })
	for key, damaged := range c.damage {
		batch = append(batch, kv.Mutation{Key: key.encode(), Value: []byte{1}, Delete: !damaged})
	}
	for id, state := range c.containers {
		batch = append(batch, mutation(containerKey(id), state.encode()))
	}
	if err := x.db.Apply(ctx, batch); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for number, p := range c.pages {
		x.pages.Add(number, p)
	}
	x.flushes++
	clear(c.chunks)
	clear(c.pages)
	clear(c.records)
	clear(c.damage)
	clear(c.containers)
	return nil
}

// mutation deletes the key if the value is empty.
func mutation(key, value []byte) kv.Mutation {
	return kv.Mutation{Key: key, Value: value, Delete: len(value) == 0}
}
