package chunkstore

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/onefold-s3/onefold/chunkstore/internal/index"
	"github.com/onefold-s3/onefold/internal/volume"
)

const (
	// flushBacklog is the memory of index changes that starts a flush early,
	// and maxBacklog the one at which writers wait for it.
	flushBacklog = 6 << 20
	maxBacklog   = 32 << 20
	// warmWait is how long Open waits for the first pass over the index.
	warmWait = time.Second
)

// upkeep is the store's background work.
type upkeep struct {
	cancel  context.CancelFunc
	running sync.WaitGroup
	wake    chan struct{}
}

func (u *upkeep) stop() {
	u.cancel()
	u.running.Wait()
}

// startUpkeep fails if the index shows damage within warmWait. Damage found
// later takes effect at the next start.
func (s *Store) startUpkeep(ctx context.Context) error {
	u := &s.upkeep
	ctx, u.cancel = context.WithCancel(context.WithoutCancel(ctx))
	u.wake = make(chan struct{}, 1)
	warmed := make(chan error, 1)
	u.running.Go(func() { warmed <- s.noteIndexDamage(ctx, s.index.Warm(ctx)) })
	u.running.Go(func() { s.tend(ctx) })
	select {
	case err := <-warmed:
		if errors.Is(err, index.ErrDamaged) {
			u.stop()
			return err
		}
	case <-time.After(warmWait):
	}
	return nil
}

func (s *Store) tend(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.upkeep.wake:
		case now := <-tick.C:
			s.tendUploads(ctx, now)
		}
		err := s.noteIndexDamage(ctx, s.index.Flush(ctx))
		if err != nil && !failing && ctx.Err() == nil {
			s.log.Warn("the index cannot be written; it will catch up from the containers", "error", err)
		}
		failing = err != nil
	}
}

// throttle keeps the index's backlog bounded.
func (s *Store) throttle(ctx context.Context) error {
	switch backlog := s.index.Backlog(); {
	case backlog > maxBacklog:
		return s.index.Flush(volume.WithReserve(ctx))
	case backlog > flushBacklog:
		select {
		case s.upkeep.wake <- struct{}{}:
		default:
		}
	}
	return nil
}

// noteIndexDamage passes err on. If it shows the index to be damaged, the next
// start rebuilds it.
func (s *Store) noteIndexDamage(ctx context.Context, err error) error {
	if errors.Is(err, index.ErrDamaged) {
		s.log.Error("the index is damaged: restart to rebuild it from the containers", "error", errors.Join(err, s.index.Condemn(volume.WithReserve(ctx))))
	}
	return err
}
