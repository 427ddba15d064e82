// Package kvtest is the conformance suite that every kv.Store passes.
package kvtest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/onefold-s3/onefold/internal/kv"
)

// Run tests an engine. Each call of open returns a new, empty store, which the
// suite closes.
func Run(t *testing.T, open func(*testing.T) kv.Store) {
	t.Helper()
	for _, test := range []struct {
		name string
		run  func(*testing.T, kv.Store)
	}{
		{"GetSetDelete", getSetDelete},
		{"FailedUpdateWritesNothing", failedUpdate},
		{"TransactionSeesItsWrites", ownWrites},
		{"ViewIsASnapshot", snapshot},
		{"Seek", seek},
		{"LargeApply", largeApply},
		{"CancelledContext", cancelled},
		{"MatchesModel", matchesModel},
		{"NoLostUpdate", noLostUpdate},
		{"AbsentKeysAreValidated", oneCreatorWins},
		{"NoWriteSkew", noWriteSkew},
		{"FailuresAmongCommits", failuresAmongCommits},
	} {
		t.Run(test.name, func(t *testing.T) {
			db := open(t)
			defer func() { must(t, db.Close()) }()
			test.run(t, db)
		})
	}
}

var errRefused = errors.New("refused")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// put sets pairs written as "key=value".
func put(t *testing.T, db kv.Store, pairs ...string) {
	t.Helper()
	must(t, db.Update(t.Context(), func(tx kv.Txn) error {
		for _, pair := range pairs {
			key, value, _ := strings.Cut(pair, "=")
			tx.Set([]byte(key), []byte(value))
		}
		return nil
	}))
}

// drain returns the rest of a scan as "key=value" pairs.
func drain(t *testing.T, it kv.Iterator) []string {
	t.Helper()
	var pairs []string
	for it.Next() {
		key, value := it.Entry()
		pairs = append(pairs, string(key)+"="+string(value))
	}
	if err := it.Close(); err != nil {
		t.Error(err)
	}
	return pairs
}

func expectScan(t *testing.T, it kv.Iterator, want ...string) {
	t.Helper()
	if got := drain(t, it); !slices.Equal(got, want) {
		t.Errorf("scan = %.300q, want %.300q", got, want)
	}
}

func expectAll(t *testing.T, db kv.Store, want ...string) {
	t.Helper()
	must(t, db.View(t.Context(), func(r kv.Reader) error {
		expectScan(t, r.Scan(nil, nil), want...)
		return nil
	}))
}

const absent = "(absent)"

func expectGet(t *testing.T, r kv.Reader, key, want string) {
	t.Helper()
	value, err := r.Get([]byte(key))
	got := string(value)
	if errors.Is(err, kv.ErrNotFound) {
		got, err = absent, nil
	}
	if err != nil || got != want {
		t.Errorf("Get(%q) = %.100q, %v; want %.100q", key, got, err, want)
	}
	clear(value) // The caller owns it, so this must not show in a later read.
}

func getSetDelete(t *testing.T, db kv.Store) {
	large := strings.Repeat("0123456789", 9900)
	put(t, db, "a=1", "empty=", "gone=x", "large="+large, "\x00\xff=binary")
	must(t, db.Update(t.Context(), func(tx kv.Txn) error {
		tx.Delete([]byte("gone"))
		tx.Delete([]byte("never"))
		tx.Set([]byte("nil"), nil)
		return nil
	}))
	must(t, db.View(t.Context(), func(r kv.Reader) error {
		for range 2 {
			for key, want := range map[string]string{"a": "1", "empty": "", "nil": "", "gone": absent, "large": large, "\x00\xff": "binary"} {
				expectGet(t, r, key, want)
			}
		}
		return nil
	}))
}

func failedUpdate(t *testing.T, db kv.Store) {
	put(t, db, "a=1")
	err := db.Update(t.Context(), func(tx kv.Txn) error {
		tx.Delete([]byte("a"))
		tx.Set([]byte("b"), []byte("2"))
		return errRefused
	})
	if !errors.Is(err, errRefused) {
		t.Errorf("Update = %v, want the function's error", err)
	}
	expectAll(t, db, "a=1")
}

func ownWrites(t *testing.T, db kv.Store) {
	put(t, db, "a=1", "c=3", "e=5")
	must(t, db.Update(t.Context(), func(tx kv.Txn) error {
		tx.Set([]byte("b"), []byte("2"))
		tx.Delete([]byte("c"))
		tx.Set([]byte("e"), []byte("new"))
		expectGet(t, tx, "b", "2")
		expectGet(t, tx, "c", absent)
		outer := tx.Scan(nil, nil)
		expectScan(t, tx.Scan([]byte("b"), []byte("e")), "b=2")
		expectGet(t, tx, "a", "1")
		expectScan(t, outer, "a=1", "b=2", "e=new")
		return nil
	}))
	expectAll(t, db, "a=1", "b=2", "e=new")
	must(t, db.Update(t.Context(), func(tx kv.Txn) error {
		return kv.Each(tx, nil, func(key, _ []byte) error {
			tx.Delete(slices.Clone(key))
			return nil
		})
	}))
	expectAll(t, db)
}

func snapshot(t *testing.T, db kv.Store) {
	put(t, db, "a=1", "b=1")
	must(t, db.View(t.Context(), func(r kv.Reader) error {
		expectGet(t, r, "a", "1")
		put(t, db, "a=2", "b=2", "c=2")
		expectAll(t, db, "a=2", "b=2", "c=2")
		expectGet(t, r, "b", "1")
		expectScan(t, r.Scan(nil, nil), "a=1", "b=1")
		return nil
	}))
}

func seek(t *testing.T, db kv.Store) {
	put(t, db, "a=", "b=", "c=", "d=", "e=", "f=")
	must(t, db.View(t.Context(), func(r kv.Reader) error {
		for _, c := range []struct {
			steps int
			to    string
			want  []string
		}{
			{0, "a", []string{"b=", "c=", "d=", "e="}},
			{0, "cc", []string{"d=", "e="}},
			{2, "a", []string{"d=", "e="}},
			{2, "c", []string{"d=", "e="}},
			{1, "e", []string{"e="}},
			{1, "f", nil},
		} {
			it := r.Scan([]byte("b"), []byte("f"))
			for range c.steps {
				it.Next()
			}
			it.Seek([]byte(c.to))
			expectScan(t, it, c.want...)
		}
		return nil
	}))
}

func largeApply(t *testing.T, db kv.Store) {
	var mutations []kv.Mutation
	var want []string
	for i := range 12000 {
		key, value := fmt.Sprintf("key%06d", i), strings.Repeat("v", i%200)
		mutations = append(mutations, kv.Mutation{Key: []byte(key), Value: []byte(value)})
		if i%3 == 0 {
			mutations = append(mutations, kv.Mutation{Key: []byte(key), Delete: true})
		} else {
			want = append(want, key+"="+value)
		}
	}
	must(t, db.Apply(t.Context(), nil))
	must(t, db.Apply(t.Context(), mutations))
	expectAll(t, db, want...)
}

func cancelled(t *testing.T, db kv.Store) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err := db.Update(ctx, func(tx kv.Txn) error {
		tx.Set([]byte("a"), nil)
		return nil
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("Update = %v, want context.Canceled", err)
	}
	expectAll(t, db)
}
