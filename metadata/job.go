package metadata

import (
	"context"
	"errors"

	"github.com/onefold-s3/onefold/internal/kv"
)

// The state of background jobs lives under ~j and a name. It is opaque here.
const jobKind = 'j'

// ChangeJob replaces the state under a name, in one transaction. Nil stands for
// no state, and change may run more than once.
func (s *Store) ChangeJob(ctx context.Context, name string, change func(old []byte) ([]byte, error)) error {
	key := append([]byte{volatilePrefix, jobKind}, name...)
	return s.db.Update(ctx, func(tx kv.Txn) error {
		old, err := tx.Get(key)
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
		next, err := change(old)
		if next != nil {
			tx.Set(key, next)
		} else {
			tx.Delete(key)
		}
		return err
	})
}

// Jobs visits the state under every name.
func (s *Snapshot) Jobs(visit func(name string, state []byte) error) error {
	return kv.Each(s.r, []byte{volatilePrefix, jobKind}, func(key, value []byte) error {
		return visit(string(key[2:]), value)
	})
}
