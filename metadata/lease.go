package metadata

import (
	"errors"

	"github.com/onefold-s3/onefold/internal/kv"
)

// LeaseID names one process's right to commit recipes. Collection respects the
// work in flight of a process only while its lease exists.
type LeaseID [16]byte

// ErrLeaseLost refuses a commit whose data may have been collected.
var ErrLeaseLost = errors.New("the writer's lease has expired")

func leaseKey(id LeaseID) []byte {
	return append([]byte{volatilePrefix, 'l'}, id[:]...)
}

// checkLease belongs in every transaction that stores a recipe. Its read also
// orders the transaction against a revocation.
func checkLease(tx kv.Txn, id LeaseID) error {
	_, err := tx.Get(leaseKey(id))
	if errors.Is(err, kv.ErrNotFound) {
		return ErrLeaseLost
	}
	return err
}
