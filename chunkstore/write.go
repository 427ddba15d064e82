package chunkstore

import (
	"context"
	"maps"
	"runtime"
	"slices"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/internal/chunk"
)

// write is the new items of one Put, from when they get their numbers until
// they are durable. Other Puts dedup against them meanwhile, and then wait for
// them as for their own.
type write struct {
	stream *stream
	bin    uint16
	chunks []format.Item
	// added is closed once the items are in the stream, and done once err is set.
	added, done chan struct{}
	err         error
}

type pendingChunk struct {
	number uint64
	write  *write
}

func (w *write) finished() bool {
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

// wait returns once the write is durable or has failed. It commits the write's
// stream itself, so a stalled upload holds up nobody. Those that queue behind
// one commit share the next.
func (w *write) wait(ctx context.Context) error {
	if <-w.added; !w.finished() {
		w.stream.ioMu.Lock()
		if !w.finished() {
			// Uploads that are ready to run get their chance to share the sync.
			runtime.Gosched()
			_ = w.stream.commitLocked(ctx)
		}
		w.stream.ioMu.Unlock()
	}
	return w.err
}

// waitAll returns the first error, but waits for every write regardless.
func waitAll(ctx context.Context, writes []*write) (first error) {
	for _, w := range writes {
		if err := w.wait(ctx); first == nil {
			first = err
		}
	}
	return first
}

// finish ends writes that were published, or failed with err.
func (s *Store) finish(writes []*write, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		for i := range w.chunks {
			if fp := chunk.Fingerprint(w.chunks[i].Name); s.pending[fp].write == w {
				delete(s.pending, fp)
			}
		}
		delete(s.writes, w)
		w.chunks, w.err = nil, err
		close(w.done)
	}
}

// settle finishes every write that has begun, and with seal closes every
// container that is open. A write that fails is its own upload's concern.
func (s *Store) settle(ctx context.Context, seal bool) {
	if seal {
		s.containers.retire(ctx)
	}
	s.mu.Lock()
	writes := slices.Collect(maps.Keys(s.writes))
	s.mu.Unlock()
	_ = waitAll(ctx, writes)
	if seal {
		s.containers.retire(ctx)
	}
}
