package kvtest

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/internal/kv"
)

const (
	racers = 8
	rounds = 10
)

func race(t *testing.T, fn func(racer, round int) error) {
	t.Helper()
	var group errgroup.Group
	for racer := range racers {
		group.Go(func() error {
			for round := range rounds {
				if err := fn(racer, round); err != nil && !errors.Is(err, errRefused) {
					return err
				}
			}
			return nil
		})
	}
	must(t, group.Wait())
}

func number(r kv.Reader, key string) (int, error) {
	value, err := r.Get([]byte(key))
	if errors.Is(err, kv.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

// noLostUpdate also checks that a view is atomic and holds what was
// acknowledged before it.
func noLostUpdate(t *testing.T, db kv.Store) {
	race(t, func(_, _ int) error {
		var wrote int
		err := db.Update(t.Context(), func(tx kv.Txn) error {
			n, err := number(tx, "a")
			runtime.Gosched()
			wrote = n + 1
			tx.Set([]byte("a"), []byte(strconv.Itoa(wrote)))
			tx.Set([]byte("b"), []byte(strconv.Itoa(wrote)))
			return err
		})
		return errors.Join(err, db.View(t.Context(), func(r kv.Reader) error {
			a, errA := number(r, "a")
			b, errB := number(r, "b")
			if a != b || a < wrote {
				t.Errorf("after writing %d, a view has a=%d and b=%d", wrote, a, b)
			}
			return errors.Join(errA, errB)
		}))
	})
	expectAll(t, db, fmt.Sprint("a=", racers*rounds), fmt.Sprint("b=", racers*rounds))
}

// oneCreatorWins lets each racer write its own key if none of the others' exists.
func oneCreatorWins(t *testing.T, db kv.Store) {
	var wins atomic.Int64
	race(t, func(racer, round int) error {
		err := db.Update(t.Context(), func(tx kv.Txn) error {
			for other := range racers {
				if _, err := tx.Get(fmt.Append(nil, round, other)); err == nil {
					return errRefused
				} else if !errors.Is(err, kv.ErrNotFound) {
					return err
				}
			}
			runtime.Gosched()
			tx.Set(fmt.Append(nil, round, racer), nil)
			return nil
		})
		if err == nil {
			wins.Add(1)
		}
		return err
	})
	if wins.Load() != rounds {
		t.Errorf("%d wins in %d rounds", wins.Load(), rounds)
	}
}

// noWriteSkew lets each racer clear one of two flags while the other is set.
func noWriteSkew(t *testing.T, db kv.Store) {
	for round := range rounds {
		put(t, db, fmt.Sprint(round, 0)+"=1", fmt.Sprint(round, 1)+"=1")
	}
	race(t, func(racer, round int) error {
		return db.Update(t.Context(), func(tx kv.Txn) error {
			other, err := number(tx, fmt.Sprint(round, 1-racer%2))
			runtime.Gosched()
			if other == 1 {
				tx.Delete(fmt.Append(nil, round, racer%2))
			}
			return err
		})
	})
	must(t, db.View(t.Context(), func(r kv.Reader) error {
		if left := drain(t, r.Scan(nil, nil)); len(left) != rounds {
			t.Errorf("flags left: %q, want one of each pair", left)
		}
		return nil
	}))
}

// failuresAmongCommits catches an engine that groups commits and lets one
// function's failure touch another's writes.
func failuresAmongCommits(t *testing.T, db kv.Store) {
	race(t, func(racer, round int) error {
		return db.Update(t.Context(), func(tx kv.Txn) error {
			tx.Set(fmt.Append(nil, racer, round), nil)
			if racer%2 == 1 {
				tx.Delete(fmt.Append(nil, racer-1, round))
				return errRefused
			}
			return nil
		})
	})
	var want []string
	for racer := 0; racer < racers; racer += 2 {
		for round := range rounds {
			want = append(want, fmt.Sprint(racer, round)+"=")
		}
	}
	expectAll(t, db, want...)
}
