package metadata

import (
	"bytes"
	"context"
	"errors"

	"github.com/onefold-s3/onefold/internal/kv"
)

const (
	rosterKey       = "T"
	clusterKeyKey   = string(volatilePrefix) + "s"
	heartbeatPrefix = string(volatilePrefix) + "n"
)

// ClusterState is what the processes of a cluster share. Both fields are opaque
// to this package, and nil until they are first set.
type ClusterState struct {
	// Roster holds the nodes, the settings and the bin table.
	Roster []byte
	// PublicKey identifies the cluster's secret. Snapshots leave it out.
	PublicKey []byte
}

// Cluster returns the state of the cluster.
func (s *Snapshot) Cluster() (ClusterState, error) { return readCluster(s.r) }

func readCluster(r kv.Reader) (state ClusterState, err error) {
	if state.Roster, err = r.Get([]byte(rosterKey)); err == nil || errors.Is(err, kv.ErrNotFound) {
		state.PublicKey, err = r.Get([]byte(clusterKeyKey))
	}
	if errors.Is(err, kv.ErrNotFound) {
		err = nil
	}
	return state, err
}

// UpdateCluster lets change replace the fields of the state, atomically. It may
// call change more than once. empty says that the store holds nothing durable.
func (s *Store) UpdateCluster(ctx context.Context, change func(state *ClusterState, empty bool) error) error {
	return s.db.Update(ctx, func(tx kv.Txn) error {
		old, err := readCluster(tx)
		if err != nil {
			return err
		}
		durable := tx.Scan(nil, []byte{volatilePrefix})
		empty := old.Roster == nil && !durable.Next()
		if err := durable.Close(); err != nil {
			return err
		}
		state := old
		if err := change(&state, empty); err != nil {
			return err
		}
		if !bytes.Equal(state.Roster, old.Roster) {
			tx.Set([]byte(rosterKey), state.Roster)
		}
		if !bytes.Equal(state.PublicKey, old.PublicKey) {
			tx.Set([]byte(clusterKeyKey), state.PublicKey)
		}
		return nil
	})
}

// SetHeartbeat stores a node's latest sign of life; nil deletes it.
func (s *Store) SetHeartbeat(ctx context.Context, nodeID string, beat []byte) error {
	return s.db.Apply(ctx, []kv.Mutation{{Key: []byte(heartbeatPrefix + nodeID), Value: beat, Delete: beat == nil}})
}

// Heartbeats returns each node's latest sign of life, by its ID.
func (s *Snapshot) Heartbeats() (map[string][]byte, error) {
	beats := map[string][]byte{}
	err := kv.Each(s.r, []byte(heartbeatPrefix), func(key, value []byte) error {
		beats[string(key[len(heartbeatPrefix):])] = bytes.Clone(value)
		return nil
	})
	return beats, err
}
