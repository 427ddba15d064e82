package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/onefold-s3/onefold/internal/cluster/roster"
	"github.com/onefold-s3/onefold/internal/node"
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

// Longer returns the nodes that have been silent in every call for at least limit.
func (a Absences) Longer(c *Cluster, limit time.Duration) (ids []string) {
	r := c.Roster()
	maps.DeleteFunc(a, func(id string, _ time.Time) bool { return r.Node(id) == nil || c.Answers(id) })
	for _, n := range r.Nodes {
		if since, absent := a[n.Id]; absent && time.Since(since) >= limit {
			ids = append(ids, n.Id)
		} else if !absent && !c.Answers(n.Id) {
			a[n.Id] = time.Now()
		}
	}
	return ids
}

// Repair restores the parity of the named nodes' containers, on the nodes that
// are in reach and stay. It calls done after each node.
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
	return errors.Join(failures...)
}
