package chunkstore

import (
	"context"
	"slices"
	"time"

	"github.com/onefold-s3/onefold/internal/node"
)

const (
	// idleUpload is when a quiet upload gives back its buffers and container.
	idleUpload = 10 * time.Second
	// abandonedUpload is when the node forgets one that was never flushed.
	abandonedUpload = 24 * time.Hour
)

// upload is the node's side of a node.StreamID. Store.mu guards it.
type upload struct {
	// syncing is the stream whose container filled up last.
	stream, syncing *stream
	puts            int
	used            time.Time
	// needs is the writes, its own and others', that must yet turn out durable.
	needs []*write
	err   error
}

// resume returns the upload that a request continues, or starts.
func (s *Store) resume(req *node.PutRequest) (*upload, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := s.uploads[req.Stream]
	if u == nil && req.Sequence == 0 {
		u = &upload{stream: s.newStream(regionSize)}
		s.uploads[req.Stream] = u
	}
	if u == nil || u.puts != req.Sequence {
		return nil, node.ErrForgotten
	}
	u.used = time.Now()
	return u, u.err
}

// advance counts a Put and notes the writes that it depends on.
func (s *Store) advance(u *upload, needs []*write) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u.puts++
	u.needs = slices.DeleteFunc(append(u.needs, needs...), func(w *write) bool {
		finished := w.finished()
		if finished && u.err == nil {
			u.err = w.err
		}
		return finished
	})
}

// turnOver goes on in a new stream while the full one commits, so that the disk
// works beside the upload. It is at most one container behind. A failure reaches
// the upload through its writes.
func (s *Store) turnOver(ctx context.Context, u *upload) {
	s.mu.Lock()
	full, earlier := u.stream, u.syncing
	u.stream, u.syncing = s.newStream(regionSize), full
	s.mu.Unlock()
	if earlier != nil {
		_ = earlier.commit(ctx)
	}
	go func() { _ = full.commit(ctx) }()
}

// Flush implements node.Data.
func (s *Store) Flush(ctx context.Context, id node.StreamID, puts int) error {
	s.mu.Lock()
	var u upload
	found := s.uploads[id] != nil
	if found {
		u = *s.uploads[id]
		u.needs = slices.Clone(u.needs)
		delete(s.uploads, id)
	}
	s.mu.Unlock()
	if err := waitAll(ctx, u.needs); err != nil {
		return err
	}
	if u.puts != puts {
		return node.ErrForgotten
	}
	return u.err
}

func (s *Store) tendUploads(ctx context.Context, now time.Time) {
	var idle []*write
	s.mu.Lock()
	for id, u := range s.uploads {
		if now.Sub(u.used) > idleUpload {
			idle = append(idle, u.needs...)
		}
		if now.Sub(u.used) > abandonedUpload {
			delete(s.uploads, id)
		}
	}
	s.mu.Unlock()
	_ = waitAll(ctx, idle)
}
