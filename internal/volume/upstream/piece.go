package upstream

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
)

// piece is one object, which holds nothing but bytes of its file. Its key, with
// numbers of 16 hexadecimal digits, is (format 1):
//
//	PREFIX/NAME.ID-END-LENGTH.piece1
//
// ID is the time of the file's creation in nanoseconds, so a request that lands
// late cannot add to a newer file of the same name. Pieces overlap while small
// ones are being merged. The end comes first so that a merged piece sorts after
// all that it replaces, and a listing in progress cannot miss both.
type piece struct{ id, end, length int64 }

const formatVersion = "1"

var (
	keyPattern     = regexp.MustCompile(`^(.+)\.([0-7][0-9a-f]{15})-([0-7][0-9a-f]{15})-([0-7][0-9a-f]{15})\.piece\d+$`)
	versionPattern = regexp.MustCompile(`\.piece(\d+)$`)
)

func (p piece) start() int64 { return p.end - p.length }

func (p piece) key(name string) string {
	return fmt.Sprintf("%s.%016x-%016x-%016x.piece%s", name, p.id, p.end, p.length, formatVersion)
}

// parseKey returns an empty name for an object that is not ours.
func parseKey(key string) (name string, p piece, err error) {
	if version := versionPattern.FindStringSubmatch(key); version != nil && version[1] != formatVersion {
		return "", p, fmt.Errorf("upstream object %s was written by a newer Onefold: upgrade this one", key)
	}
	match := keyPattern.FindStringSubmatch(key)
	if match == nil {
		return "", p, nil
	}
	for i, field := range []*int64{&p.id, &p.end, &p.length} {
		*field, _ = strconv.ParseInt(match[2+i], 16, 64) // The pattern admits only what fits.
	}
	if p.length > p.end {
		return "", p, nil
	}
	return match[1], p, nil
}

// comparePieces puts the newest file first, and its pieces by their start, the
// longer first.
func comparePieces(a, b piece) int {
	return cmp.Or(cmp.Compare(b.id, a.id), cmp.Compare(a.start(), b.start()), cmp.Compare(b.length, a.length))
}

// file is the pieces to read from, in order. It has a gap if an object is lost.
type file []piece

func assemble(pieces []piece) file {
	var f file
	for _, p := range slices.SortedFunc(slices.Values(pieces), comparePieces) {
		if len(f) == 0 || p.id == f[0].id && p.end > f.size() {
			f = append(f, p)
		}
	}
	return f
}

func (f file) size() int64 { return f[len(f)-1].end }

// covering returns the pieces that hold a range, and whether they hold it all.
func (f file) covering(off, length int64) ([]piece, bool) {
	if off < 0 || off > f.size()-length {
		return nil, false
	}
	first, _ := slices.BinarySearchFunc(f, off+1, func(p piece, end int64) int { return cmp.Compare(p.end, end) })
	last := first
	for at := off; at < off+length; last++ {
		if f[last].start() > at {
			return nil, false
		}
		at = f[last].end
	}
	return f[first:last], true
}
