package badgerkv

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/onefold-s3/onefold/internal/kv"
)

// privatePrefix starts the engine's own keys, which scans leave out.
const privatePrefix = "\xff\xff\xff\xff\xff\xff\xff\xffbadgerkv/"

const (
	maxKeyBytes = 65000
	// entryWeight is added to the bytes of each write, so that one limit keeps
	// a group within both of Badger's: on its size, and on its count.
	entryWeight = 100
	maxWeight   = memtableBytes * 14 / 100
)

// changes maps keys to their new values, or to nil for a deletion.
type changes map[string][]byte

// txn reads its own changes, then the queue's, then the durable version.
type txn struct {
	durable *reader
	queue   []*group
	changes changes
	weight  int
	deletes int
	err     error
}

func (t *txn) Get(key []byte) ([]byte, error) {
	value, ok := t.changes[string(key)]
	if !ok {
		return t.before(key)
	}
	return present(value)
}

// before returns a key's value as it was when the transaction began.
func (t *txn) before(key []byte) ([]byte, error) {
	for _, g := range slices.Backward(t.queue) {
		if value, ok := g.changes[string(key)]; ok {
			return present(value)
		}
	}
	return t.durable.Get(key)
}

func present(value []byte) ([]byte, error) {
	if value == nil {
		return nil, kv.ErrNotFound
	}
	return bytes.Clone(value), nil
}

func (t *txn) Set(key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	t.change(key, value)
}

func (t *txn) Delete(key []byte) {
	t.deletes++
	t.change(key, nil)
}

// change refuses here whatever Badger would refuse for the whole group.
func (t *txn) change(key, value []byte) {
	name := string(key)
	t.weight += len(key) + len(value) + entryWeight
	switch {
	case name == "" || len(name) > maxKeyBytes || strings.HasPrefix(name, "!badger!") || strings.HasPrefix(name, privatePrefix):
		t.err = fmt.Errorf("the database cannot hold the key %.40q", name)
	case len(value) > maxValueBytes || t.weight > maxWeight:
		t.err = fmt.Errorf("the transaction is too large at key %.40q", name)
	default:
		t.changes[name] = value
	}
}

func (t *txn) Scan(start, end []byte) kv.Iterator {
	inRange := changes{}
	collect := func(from changes) {
		for key, value := range from {
			if key >= string(start) && (end == nil || key < string(end)) {
				inRange[key] = value
			}
		}
	}
	for _, g := range t.queue {
		collect(g.changes)
	}
	collect(t.changes)
	under := t.durable.Scan(start, end)
	if len(inRange) == 0 {
		return under
	}
	return &overlay{under: under, changes: inRange, keys: slices.Sorted(maps.Keys(inRange)), spent: true}
}

// overlay is a scan with changes laid over it.
type overlay struct {
	under   kv.Iterator
	changes changes
	// keys lists the changes still to come.
	keys []string
	// spent: under's entry has been used. ended: it has no more.
	spent, ended bool
	key, value   []byte
}

func (o *overlay) Next() bool {
	for {
		if o.spent && !o.ended {
			o.spent, o.ended = false, !o.under.Next()
		}
		if !o.ended {
			o.key, o.value = o.under.Entry()
			if len(o.keys) == 0 || string(o.key) < o.keys[0] {
				o.spent = true
				return true
			}
			o.spent = string(o.key) == o.keys[0]
		}
		if len(o.keys) == 0 {
			return false
		}
		o.key, o.value = []byte(o.keys[0]), o.changes[o.keys[0]]
		o.keys = o.keys[1:]
		if o.value != nil {
			return true
		}
	}
}

func (o *overlay) Entry() (key, value []byte) { return o.key, o.value }

func (o *overlay) Seek(key []byte) {
	skipped, _ := slices.BinarySearch(o.keys, string(key))
	o.keys = o.keys[skipped:]
	if waiting, _ := o.under.Entry(); !o.spent && bytes.Compare(waiting, key) < 0 {
		o.spent = true
	}
	o.under.Seek(key)
}

func (o *overlay) Close() error { return o.under.Close() }
