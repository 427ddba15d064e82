// Package kv is the ordered, transactional key-value interface under the
// metadata and under a node's index. Engines live in sub-packages and all pass
// the suite in kvtest. It knows nothing of what the keys mean.
package kv

import (
	"context"
	"errors"
)

var (
	// ErrNotFound is returned by Get for a key that has no value.
	ErrNotFound = errors.New("key not found")
	// ErrUnavailable marks a passing fault. After it, a write may or may not
	// have been committed.
	ErrUnavailable = errors.New("database unavailable")
	// ErrFull means that the engine refused a write for lack of disk space.
	ErrFull = errors.New("no space left for the database")
)

// Store is one database. Callers keep values under 100 KB and transactions
// under 1 MB. All methods are safe for concurrent use.
type Store interface {
	// View runs fn on one consistent snapshot that holds every write
	// acknowledged before the call. It may stay open for a long time, never
	// blocks writers, and fn may call the Store again.
	View(ctx context.Context, fn func(Reader) error) error
	// Update runs fn and commits its writes atomically and durably, or none of
	// them if fn fails. It commits only if every key that fn read with Get,
	// absent ones included, is unchanged; otherwise it runs fn again. Scans
	// are not validated. fn must be quick, repeatable, and must not call the
	// Store.
	Update(ctx context.Context, fn func(Txn) error) error
	// Apply durably writes any number of mutations without reading. It is not
	// atomic: a crash or an error leaves some prefix of them applied.
	Apply(ctx context.Context, mutations []Mutation) error
	// Close waits for commits under way and releases the database.
	Close() error
}

// Reader reads one snapshot. It is not safe for concurrent use, but Get may be
// called, and other scans opened, while a scan is open.
type Reader interface {
	// Get returns a value that the caller owns, or ErrNotFound.
	Get(key []byte) ([]byte, error)
	// Scan iterates over start <= key < end in byte order. A nil end means no
	// bound.
	Scan(start, end []byte) Iterator
}

// Txn is a Reader that sees its own writes: Get always, and Scan those made
// before it was opened. It keeps the slices that it is given.
type Txn interface {
	Reader
	Set(key, value []byte)
	Delete(key []byte)
}

// Iterator walks a range of keys.
type Iterator interface {
	// Next moves to the next entry; the first call moves to the first one.
	Next() bool
	// Entry returns the current entry, valid until the next call to Next.
	Entry() (key, value []byte)
	// Seek skips forward: the next call to Next yields the first key that is
	// at least key and after the current entry.
	Seek(key []byte)
	// Close ends the scan and returns the error that cut it short, if any.
	Close() error
}

// Mutation sets one key, or deletes it.
type Mutation struct {
	Key, Value []byte
	Delete     bool
}

// PrefixEnd returns the least key above every key that starts with prefix, or
// nil if there is none.
func PrefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			end := append([]byte(nil), prefix[:i+1]...)
			end[i]++
			return end
		}
	}
	return nil
}

// Each calls visit for every entry whose key starts with prefix, and stops at
// the first error. The slices are valid only during the call.
func Each(r Reader, prefix []byte, visit func(key, value []byte) error) error {
	it := r.Scan(prefix, PrefixEnd(prefix))
	for it.Next() {
		if err := visit(it.Entry()); err != nil {
			_ = it.Close()
			return err
		}
	}
	return it.Close()
}
