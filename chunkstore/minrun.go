package chunkstore

import (
	"context"

	"github.com/onefold-s3/onefold/chunkstore/internal/index"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/node"
)

// nearby is the largest gap on disk that a read takes in its stride: room for a
// segment's head, a region of records and some padding.
const nearby = 128 << 10

// follows reports whether b comes right after a on disk.
func follows(a, b index.Location) bool {
	if *a.Region == *b.Region {
		return b.Offset == a.Offset+a.Length
	}
	gap := b.Region.Offset - a.Region.End()
	return a.Region.Container == b.Region.Container && a.Offset+a.Length == a.Region.Raw && b.Offset == 0 && gap >= 0 && gap <= nearby
}

// keepLongRuns leaves each chunk one healthy copy, if it is part of a run of
// req.MinRun chunks that lie together, and none otherwise. From each chunk on
// it takes the longest run among the copies. A super-chunk of fewer chunks is
// shared if all of them lie together.
func keepLongRuns(ctx context.Context, cursor *index.Cursor, req *node.PutRequest, found []candidate) error {
	var chunks []*candidate
	for i := range found {
		if req.Super.Pieces[i].Kind == chunk.Data {
			chunks = append(chunks, &found[i])
		}
	}
	needed := min(req.MinRun, len(chunks))
	for len(chunks) > 0 {
		var longest []uint64
		for _, first := range chunks[0].healthy.Numbers() {
			run, err := runFrom(ctx, cursor, first, chunks[1:])
			if err != nil {
				return err
			}
			if len(run) > len(longest) {
				longest = run
			}
		}
		if len(longest) < needed {
			longest = []uint64{0}
		}
		for i, number := range longest {
			chunks[i].healthy = index.Copies{number}
		}
		chunks = chunks[len(longest):]
	}
	return nil
}

// runFrom returns first and the copies of the next chunks that follow it.
func runFrom(ctx context.Context, cursor *index.Cursor, first uint64, next []*candidate) ([]uint64, error) {
	run := []uint64{first}
	last, err := cursor.Locate(ctx, first)
	for i := 0; err == nil && last.Found() && i < len(next) && len(run) > i; i++ {
		for _, number := range next[i].healthy.Numbers() {
			var at index.Location
			if at, err = cursor.Locate(ctx, number); err != nil {
				break
			}
			if at.Found() && follows(last, at) {
				run, last = append(run, number), at
				break
			}
		}
	}
	return run, err
}
