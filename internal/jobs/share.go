package jobs

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// Share divides a piece of work into count shares, which all processes that
// call it at once take between them. In the background it passes over a share
// that another is busy with; otherwise it takes that over. A nil Runner does
// them all.
func (r *Runner) Share(ctx context.Context, name string, count int, background bool, work func(ctx context.Context, share int) error) error {
	for _, share := range rand.Perm(count) {
		err := r.doShare(ctx, fmt.Sprintf("%s/%d", name, share), background, func(ctx context.Context) error { return work(ctx, share) })
		if err != nil && !errors.Is(err, errPreempted) {
			return err
		}
	}
	return nil
}

func (r *Runner) doShare(ctx context.Context, name string, background bool, work func(context.Context) error) error {
	if r == nil {
		return work(ctx)
	}
	if background {
		locks, _, err := r.load(ctx)
		if l := locks[name]; err != nil || l.Holder != 0 && !r.orphaned(l) && time.Since(l.Time) < lockPatience {
			return err
		}
	}
	holder, err := r.acquire(ctx, name, background)
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanUpMax)
		defer cancel()
		r.release(ctx, name, holder)
	}()
	return r.beating(ctx, name, holder, func(context.Context) {}, work)
}
