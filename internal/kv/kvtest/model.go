package kvtest

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/onefold-s3/onefold/internal/kv"
)

// matchesModel holds seeded random transactions to a map. The keys are short
// and share prefixes, and include the least and the greatest byte.
func matchesModel(t *testing.T, db kv.Store) {
	model := map[string]string{}
	for round := range uint64(80) {
		var next map[string]string
		err := db.Update(t.Context(), func(tx kv.Txn) error {
			next = maps.Clone(model)
			random := rand.New(rand.NewPCG(1, round))
			for range 12 {
				step(t, random, tx, next)
			}
			if round%5 == 4 {
				return errRefused
			}
			return nil
		})
		if !errors.Is(err, errRefused) {
			must(t, err)
			model = next
		}
		expectAll(t, db, between(model, "", "\xff\xff\xff\xff")...)
	}
}

func step(t *testing.T, random *rand.Rand, tx kv.Txn, model map[string]string) {
	key := randomKey(random)
	switch random.IntN(5) {
	case 0, 1:
		model[key] = strconv.Itoa(random.IntN(1000))
		tx.Set([]byte(key), []byte(model[key]))
	case 2:
		delete(model, key)
		tx.Delete([]byte(key))
	case 3:
		want, ok := model[key]
		if !ok {
			want = absent
		}
		expectGet(t, tx, key, want)
	default:
		end, skip := randomKey(random), randomKey(random)
		expectScan(t, tx.Scan([]byte(key), []byte(end)), between(model, key, end)...)
		it := tx.Scan([]byte(key), kv.PrefixEnd([]byte(key)))
		it.Seek([]byte(skip))
		expectScan(t, it, between(model, max(key, skip), key+"\xff\xff\xff")...)
	}
}

func randomKey(random *rand.Rand) string {
	key := make([]byte, 1+random.IntN(3))
	for i := range key {
		key[i] = "\x00ab\xff"[random.IntN(4)]
	}
	return string(key)
}

func between(model map[string]string, start, end string) []string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(model)) {
		if start <= key && key < end {
			pairs = append(pairs, key+"="+model[key])
		}
	}
	return pairs
}
