package metadata

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/onefold-s3/onefold/internal/kv"
)

// The keys through which a collection learns of work in flight:
//
//	~g                       the current Roll: round (8) | step (1)
//	~l lease                 the last Roll that the process has answered
//	~h round lease batch     recipes that it holds, each after a varint length
const (
	rollKind  = 'g'
	leaseKind = 'l'
	heldKind  = 'h'

	heldBatchBytes = 64 << 10
)

// LeaseID names one process's right to commit recipes. Collection respects the
// work in flight of a process only while its lease exists.
type LeaseID [16]byte

// ErrLeaseLost refuses a commit whose data may have been collected.
var ErrLeaseLost = errors.New("the writer's lease has expired")

// Roll is one step of a collection's call on all processes with a lease.
type Roll struct {
	Round uint64
	Step  uint8
}

func (r Roll) encode() []byte { return append(binary.BigEndian.AppendUint64(nil, r.Round), r.Step) }

func decodeRoll(b []byte) Roll {
	if len(b) < 9 {
		return Roll{}
	}
	return Roll{Round: binary.BigEndian.Uint64(b), Step: b[8]}
}

func leaseKey(id LeaseID) []byte {
	return append([]byte{volatilePrefix, leaseKind}, id[:]...)
}

func heldPrefix(round uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{volatilePrefix, heldKind}, round)
}

// checkLease belongs in every transaction that stores a recipe. Its read also
// orders the transaction against a revocation, and against an answer to a roll.
func checkLease(tx kv.Txn, id LeaseID) error {
	_, err := tx.Get(leaseKey(id))
	if errors.Is(err, kv.ErrNotFound) {
		return ErrLeaseLost
	}
	return err
}

// GrantLease starts a lease under a new, random ID.
func (s *Store) GrantLease(ctx context.Context, id LeaseID) error {
	return s.setVolatile(ctx, kv.Mutation{Key: leaseKey(id), Value: Roll{}.encode()})
}

// RevokeLease ends a lease. No commit under it succeeds afterwards.
func (s *Store) RevokeLease(ctx context.Context, id LeaseID) error {
	return s.setVolatile(ctx, kv.Mutation{Key: leaseKey(id), Delete: true})
}

// CallRoll publishes a step, and drops what was reported for earlier ones.
func (s *Store) CallRoll(ctx context.Context, roll Roll) error {
	var stale []kv.Mutation
	err := s.db.View(ctx, func(r kv.Reader) error {
		return kv.Each(r, []byte{volatilePrefix, heldKind}, func(key, _ []byte) error {
			stale = append(stale, kv.Mutation{Key: append([]byte(nil), key...), Delete: true})
			return nil
		})
	})
	if err == nil {
		err = s.setVolatile(ctx, kv.Mutation{Key: []byte{volatilePrefix, rollKind}, Value: roll.encode()})
	}
	if err != nil || len(stale) == 0 {
		return err
	}
	return s.db.Apply(ctx, stale)
}

func (s *Store) setVolatile(ctx context.Context, m kv.Mutation) error {
	return s.db.Update(ctx, func(tx kv.Txn) error {
		if m.Delete {
			tx.Delete(m.Key)
		} else {
			tx.Set(m.Key, m.Value)
		}
		return nil
	})
}

// AnswerRoll reports the recipes that a process holds. Any commit under the
// lease that began before it either precedes it or has to start over.
func (s *Store) AnswerRoll(ctx context.Context, id LeaseID, roll Roll, held []Recipe) error {
	var batches []kv.Mutation
	for _, recipe := range held {
		if n := len(batches); n == 0 || len(batches[n-1].Value) > heldBatchBytes {
			batches = append(batches, kv.Mutation{Key: binary.BigEndian.AppendUint32(append(heldPrefix(roll.Round), id[:]...), uint32(n))})
		}
		last := &batches[len(batches)-1]
		last.Value = append(binary.AppendUvarint(last.Value, uint64(len(recipe))), recipe...)
	}
	if len(batches) > 0 {
		if err := s.db.Apply(ctx, batches); err != nil {
			return err
		}
	}
	return s.db.Update(ctx, func(tx kv.Txn) error {
		err := checkLease(tx, id)
		tx.Set(leaseKey(id), roll.encode())
		return err
	})
}

// Roll returns the current step, and the last one that each lease has answered.
func (s *Snapshot) Roll() (current Roll, answers map[LeaseID]Roll, err error) {
	value, err := s.r.Get([]byte{volatilePrefix, rollKind})
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return Roll{}, nil, err
	}
	answers = map[LeaseID]Roll{}
	return decodeRoll(value), answers, kv.Each(s.r, []byte{volatilePrefix, leaseKind}, func(key, value []byte) error {
		var id LeaseID
		copy(id[:], key[2:])
		answers[id] = decodeRoll(value)
		return nil
	})
}

// Held visits the recipes that were reported in a round.
func (s *Snapshot) Held(round uint64, visit func(Recipe) error) error {
	return kv.Each(s.r, heldPrefix(round), func(key, value []byte) error {
		for len(value) > 0 {
			length, n := binary.Uvarint(value)
			if n <= 0 || length > uint64(len(value)-n) {
				return fmt.Errorf("metadata entry %q is malformed", key)
			}
			if err := visit(value[n : n+int(length)]); err != nil {
				return err
			}
			value = value[n+int(length):]
		}
		return nil
	})
}
