package metadata

import (
	"bytes"
	"context"

	"github.com/onefold-s3/onefold/internal/kv"
)

// discard notes that the keys under prefix, too many for one transaction, are
// dead. Nothing may refer to them or write under the prefix afterwards.
func (t *Txn) discard(prefix []byte) {
	t.tx.Set(trashKey(prefix), []byte{recordFormat})
}

func trashKey(prefix []byte) []byte {
	return append([]byte{trashSpace}, prefix...)
}

// EmptyTrash deletes the dead entries that a crash left behind, such as the
// parts of a finished upload. They are no roots, but they take room.
func (s *Store) EmptyTrash(ctx context.Context) error {
	return s.db.View(ctx, func(r kv.Reader) error {
		return kv.Each(r, []byte{trashSpace}, func(key, _ []byte) error {
			return s.deleteDiscarded(ctx, bytes.Clone(key[1:]))
		})
	})
}

// tryEmptyTrash deletes what a committed transaction has just discarded. The
// operation has succeeded either way, so a failure is left to EmptyTrash.
func (s *Store) tryEmptyTrash(ctx context.Context, prefixes ...[]byte) {
	for _, prefix := range prefixes {
		_ = s.deleteDiscarded(ctx, prefix)
	}
}

func (s *Store) deleteDiscarded(ctx context.Context, prefix []byte) error {
	const batchSize = 4096
	var batch []kv.Mutation
	err := s.db.View(ctx, func(r kv.Reader) error {
		return kv.Each(r, prefix, func(key, _ []byte) error {
			batch = append(batch, kv.Mutation{Key: bytes.Clone(key), Delete: true})
			if len(batch) < batchSize {
				return nil
			}
			full := batch
			batch = nil
			return s.db.Apply(ctx, full)
		})
	})
	if err != nil {
		return err
	}
	return s.db.Apply(ctx, append(batch, kv.Mutation{Key: trashKey(prefix), Delete: true}))
}
