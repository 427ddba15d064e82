package cluster

import (
	"context"

	"github.com/onefold-s3/onefold/internal/cluster/roster"
)

// DefaultParity is that of a cluster whose gateways have never named one.
const DefaultParity = 1

// Settings is what a gateway was told. A nil field keeps what is recorded.
type Settings struct {
	Voting *bool
	Parity *int
}

// Configure records a gateway's settings as the cluster's.
func (c *Cluster) Configure(ctx context.Context, settings Settings) error {
	_, err := c.Change(ctx, func(r *roster.Roster) error {
		if r.Settings == nil {
			r.Settings = &roster.Settings{Voting: true, Parity: DefaultParity}
		}
		if settings.Voting != nil {
			r.Settings.Voting = *settings.Voting
		}
		if settings.Parity != nil {
			if *settings.Parity > int(r.Settings.Parity) {
				r.Repairs++
			}
			r.Settings.Parity = uint32(*settings.Parity)
		}
		r.Striped = r.Striped || r.Settings.Parity > 0
		return nil
	})
	return err
}

// Parity returns the number of nodes whose loss new data must survive.
func (c *Cluster) Parity() int { return int(c.Roster().Settings.GetParity()) }
