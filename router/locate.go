package router

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/volume"
)

const (
	// awayWait is how long a read waits for a node to return or be stood in for.
	awayWait  = 25 * time.Second
	awayRetry = 250 * time.Millisecond
)

// wherever runs a read against the latest layout, and again for as long as its
// failure may come from data that has moved or a node that is away.
func (r *Router) wherever(ctx context.Context, read func(*node.Layout) error) error {
	layout := r.cluster.Layout()
	var deadline time.Time
	for {
		err := errNoNode
		if len(layout.Bins) > 0 {
			err = read(layout)
		}
		away := errors.Is(err, volume.ErrUnavailable) && len(layout.Members) > 1
		if !away && !isLoss(err) || ctx.Err() != nil {
			return err
		}
		fresh, refreshErr := r.cluster.Refresh(ctx)
		if refreshErr != nil {
			return refreshErr
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(awayWait)
		}
		switch {
		case fresh.Version != layout.Version:
		case errors.Is(err, node.ErrNoRecord):
			return fmt.Errorf("%w: %w", volume.ErrDamaged, err)
		case !away || time.Now().After(deadline):
			return err
		default:
			select {
			case <-time.After(awayRetry):
			case <-ctx.Done():
				return err
			}
		}
		layout = fresh
	}
}

func isLoss(err error) bool {
	return errors.Is(err, node.ErrNoRecord) || errors.Is(err, volume.ErrDamaged)
}

// eachPlace splits items by where their bins are, and handles the groups at
// once. A group lists indexes of items.
func eachPlace(layout *node.Layout, count int, binOf func(i int) uint16, handle func(at node.Bin, group []int) error) error {
	groups := map[node.Bin][]int{}
	for i := range count {
		at := layout.Bins[binOf(i)]
		groups[at] = append(groups[at], i)
	}
	var handling errgroup.Group
	for at, group := range groups {
		if len(groups) == 1 {
			return handle(at, group)
		}
		handling.Go(func() error { return handle(at, group) })
	}
	return handling.Wait()
}

func pick[T any](items []T, indexes []int) []T {
	picked := make([]T, len(indexes))
	for i, index := range indexes {
		picked[i] = items[index]
	}
	return picked
}

// fetch fills extents from the nodes that hold them.
func (r *Router) fetch(ctx context.Context, extents []node.Extent, prefetch bool) error {
	return r.wherever(ctx, func(layout *node.Layout) error {
		read := func(member int, extents []node.Extent) error {
			return layout.Members[member].Node.Read(ctx, &node.ReadRequest{Extents: extents, Prefetch: prefetch})
		}
		if len(layout.Members) == 1 {
			return read(0, extents)
		}
		return eachPlace(layout, len(extents), func(i int) uint16 { return extents[i].Bin }, func(at node.Bin, group []int) error {
			if at.Source == at.Owner {
				return read(at.Owner, pick(extents, group))
			}
			for _, i := range group {
				if err := either(at, func(member int) error { return read(member, extents[i:i+1]) }); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// either tries both nodes of a migrating bin. It reports a loss only if both do.
func either(at node.Bin, try func(member int) error) error {
	first := try(at.Source)
	if first == nil || at.Source == at.Owner {
		return first
	}
	if second := try(at.Owner); !isLoss(second) {
		return second
	}
	return first
}

// Verify returns the indexes of the slices that no node can read.
func (r *Router) Verify(ctx context.Context, slices []node.Slice) (lost []int, err error) {
	err = r.wherever(ctx, func(layout *node.Layout) error {
		var mu sync.Mutex
		lost = nil
		err := eachPlace(layout, len(slices), func(i int) uint16 { return slices[i].Bin }, func(at node.Bin, group []int) error {
			for _, member := range []int{at.Source, at.Owner} {
				bad, err := layout.Members[member].Node.Verify(ctx, pick(slices, group))
				if group = pick(group, bad); err != nil || len(group) == 0 {
					return err
				}
			}
			mu.Lock()
			defer mu.Unlock()
			lost = append(lost, group...)
			return nil
		})
		if err == nil && len(lost) > 0 {
			return errLostSlices
		}
		return err
	})
	if errors.Is(err, errLostSlices) {
		return lost, nil
	}
	return nil, err
}

// errLostSlices makes wherever look for them under a newer bin table.
var errLostSlices = fmt.Errorf("%w: slices are lost", volume.ErrDamaged)
