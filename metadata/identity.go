package metadata

import (
	"bytes"
	"context"
	"errors"

	"github.com/onefold-s3/onefold/internal/kv"
)

const identityKey = "I"

// Identity returns the record that says which store this is, or nil if there is
// none yet. It is opaque to this package.
func (s *Snapshot) Identity() ([]byte, error) {
	value, err := s.r.Get([]byte(identityKey))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// SetIdentity replaces the store's identity.
func (t *Txn) SetIdentity(identity []byte) {
	t.tx.Set([]byte(identityKey), identity)
}

// Unused reports whether the S3 namespace is empty: no bucket and no user.
func (s *Snapshot) Unused() (bool, error) {
	it := s.r.Scan([]byte{'a'}, []byte{'z' + 1})
	found := it.Next()
	return !found, it.Close()
}

// loadBatchBytes bounds what Load holds in memory.
const loadBatchBytes = 4 << 20

// Load replaces every entry but the identity with those that source yields, as
// Dump did. It is not atomic, and no other process may use the database.
func (s *Store) Load(ctx context.Context, source func(visit func(key, value []byte) error) error) error {
	var batch []kv.Mutation
	size := 0
	flush := func() error {
		err := s.db.Apply(ctx, batch)
		batch, size = nil, 0
		return err
	}
	add := func(m kv.Mutation) error {
		if string(m.Key) == identityKey {
			return nil
		}
		batch = append(batch, m)
		if size += len(m.Key) + len(m.Value); size < loadBatchBytes {
			return nil
		}
		return flush()
	}
	err := s.db.View(ctx, func(r kv.Reader) error {
		return kv.Each(r, nil, func(key, _ []byte) error { return add(kv.Mutation{Key: bytes.Clone(key), Delete: true}) })
	})
	if err == nil {
		err = flush()
	}
	if err == nil {
		err = source(func(key, value []byte) error {
			return add(kv.Mutation{Key: bytes.Clone(key), Value: append([]byte{}, value...)})
		})
	}
	if err != nil {
		return err
	}
	return flush()
}
