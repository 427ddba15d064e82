package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/onefold-s3/onefold/internal/cluster/roster"
	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/snapshot"
	"github.com/onefold-s3/onefold/internal/volume"
)

// ErrBeyondRepair means that a repair ran to its end and left something unmended.
var ErrBeyondRepair = errors.New("containers still lack parity; see onefold check")

// Unprotected returns the nodes whose containers may lack parity, now that the
// given ones are away or leaving.
func Unprotected(r *roster.Roster, gone []string) []string {
	if r.Settings.GetParity() == 0 && len(gone) == 0 || !r.Striped {
		return nil
	}
	var ids []string
	for _, n := range r.Nodes {
		relies := slices.ContainsFunc(gone, func(id string) bool { return n.Vacated[id] == 0 })
		if relies || r.Settings.GetParity() > 0 && (n.Whole || n.Repaired < r.Repairs) {
			ids = append(ids, n.Id)
		}
	}
	return ids
}

// Absences tells for how long nodes have been down, as far as its caller has seen.
type Absences map[string]time.Time

// Longer returns the nodes that have been down in every call for at least limit.
func (a Absences) Longer(layout *node.Layout, limit time.Duration) []string {
	var ids []string
	for _, m := range layout.Members {
		switch {
		case m.Up:
			delete(a, m.ID)
		case a[m.ID].IsZero():
			a[m.ID] = time.Now()
		case time.Since(a[m.ID]) >= limit:
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// Repair restores the parity of the named nodes' containers and of the
// snapshot, on the nodes that are in reach and stay. It calls done after each node.
func (c *Cluster) Repair(ctx context.Context, ids []string, bytesPerSecond int64, done func()) error {
	var failures []error
	for _, id := range ids {
		layout, err := c.Refresh(ctx)
		if err != nil {
			return err
		}
		at := Find(layout, id)
		if at < 0 {
			continue
		}
		report, err := layout.Members[at].Node.Scrub(ctx, node.ScrubOptions{Repair: true, BytesPerSecond: bytesPerSecond})
		if left := report.Degraded - report.Repaired; err == nil && left > 0 {
			err = fmt.Errorf("%d %w", left, ErrBeyondRepair)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("repair node %s: %w", id, err))
		}
		done()
	}
	return errors.Join(append(failures, c.RepairSnapshots(ctx))...)
}

// RepairSnapshots restores the parity of the metadata snapshot. It must not run
// while one is being saved.
func (c *Cluster) RepairSnapshots(ctx context.Context) error {
	v, err := c.Snapshots()
	if err != nil {
		return err
	}
	files, err := v.List(ctx, snapshot.Prefix)
	for _, file := range files {
		_, failure := v.Inspect(ctx, file.Name, volume.InspectOptions{Repair: true})
		err = errors.Join(err, failure)
	}
	return err
}
