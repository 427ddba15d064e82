package cluster

import (
	"slices"

	"github.com/onefold-s3/onefold/internal/rpc"
	"github.com/onefold-s3/onefold/internal/volume/erasure"
)

// SnapshotOwner stands where a node's ID would for the shards of the metadata
// snapshots, which gateways write.
const SnapshotOwner = "cluster"

// ShardFolders returns the place that each node keeps for an owner's shards.
// One is up if it answers, whether or not it has opened its own containers.
func (c *Cluster) ShardFolders(owner rpc.Owner) []erasure.Member {
	s := c.state.Load()
	members := make([]erasure.Member, len(s.roster.Nodes))
	for i, n := range s.roster.Nodes {
		members[i] = erasure.Member{ID: n.Id, Volume: s.peers[n.Id].Shards(owner), Up: true, Leaving: n.Leaving}
		if _, problem := s.peers[n.Id].Status(); problem != nil {
			members[i].Up, members[i].Problem = false, problem.Error()
		}
	}
	return members
}

// Snapshots returns a volume for the metadata snapshots, striped over the nodes
// now in reach. Unlike containers, they do not wait for a node that may hide
// one: each new snapshot supersedes all that came before.
func (c *Cluster) Snapshots() (*erasure.Volume, error) {
	members := slices.DeleteFunc(c.ShardFolders(rpc.Owner{ID: SnapshotOwner}), func(m erasure.Member) bool { return !m.Up })
	staying := 0
	for _, m := range members {
		if !m.Leaving {
			staying++
		}
	}
	// Snapshots are small, and worth a parity shard where data has none.
	parity := max(c.Parity(), min(staying-1, 1))
	return erasure.New(erasure.Options{Members: func() []erasure.Member { return members }, Parity: parity})
}

// Answers says whether a node answered its last ping.
func (c *Cluster) Answers(id string) bool {
	peer := c.state.Load().peers[id]
	if peer == nil {
		return false
	}
	status, problem := peer.Status()
	return problem == nil && status.NodeID == id
}
