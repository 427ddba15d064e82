package badgerkv

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
	"github.com/zeebo/xxh3"

	"github.com/onefold-s3/onefold/internal/kv"
)

// Verify reads the whole database and returns ErrCorrupt if it is damaged.
// Badger takes a rotten block for missing keys, so whoever is about to act on
// the absence of keys, as collection does, calls Verify first.
func (s *Store) Verify(ctx context.Context) error {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	err := s.view(ctx, func(r *reader) error {
		if err := s.verifyTables(ctx); err != nil || s.opts.Index {
			return err
		}
		return s.verifyTally(ctx, r)
	})
	if errors.Is(err, ErrCorrupt) && s.damaged() == nil {
		err = fmt.Errorf("%s: %w", s.dir, err)
		s.damage.Store(&err)
		// Open does not look as deep, so it is told.
		_ = os.WriteFile(filepath.Join(s.dir, damagedFile), nil, 0o600)
		if s.opts.OnDamage != nil {
			s.opts.OnDamage(err)
		}
	}
	return err
}

// holdTables returns the paths of tables that stay open, mapped and on the disk
// until release, whatever compactions do.
func (s *Store) holdTables() (paths []string, release func()) {
	before := map[uint64]bool{}
	for _, info := range s.db.Tables() {
		before[info.ID] = true
	}
	// A scan holds the tables that exist as it opens.
	r := s.readerAt(0)
	r.Scan(nil, nil)
	for _, info := range s.db.Tables() {
		if before[info.ID] {
			paths = append(paths, table.NewFilename(info.ID, s.dir))
		}
	}
	return paths, r.close
}

func (s *Store) verifyTables(ctx context.Context) error {
	paths, release := s.holdTables()
	defer release()
	for _, path := range paths {
		if _, err := verifyTable(path, s.tuning().Compression, true); err != nil || ctx.Err() != nil {
			return cmp.Or(err, ctx.Err())
		}
	}
	return nil
}

// verifyTable checks a table's index and, if asked, its blocks. It uses a
// mapping of its own, so that the pages do not stay resident.
func verifyTable(path string, compression options.CompressionType, blocks bool) (size int64, err error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, corrupt(err)
	}
	if err != nil {
		return 0, err
	}
	rotten := fmt.Errorf("%w: %s fails its checksum", ErrCorrupt, filepath.Base(path))
	if info.Size() == 0 {
		return 0, rotten
	}
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	defer func() {
		// Badger parses before it verifies, and panics on what it cannot parse.
		if recover() != nil {
			err = rotten
		}
		_ = z.Munmap(file.Data)
		_ = file.Fd.Close()
	}()
	t, err := table.OpenTable(file, table.Options{BlockSize: 4 << 10, Compression: compression, ChkMode: options.OnBlockRead})
	if err != nil || (blocks && t.VerifyChecksum() != nil) {
		return 0, rotten
	}
	return info.Size(), nil
}

// tally sums up the content: every commit stores it, and a scan must arrive at
// it again. It shows the loss of entries even after a compaction has rewritten
// the rotten table with good checksums.
//
//	version (1) = 1 | entries (8) | sum of their hashes (8)      big-endian
//
// An entry's hash is the XXH3 of its value, seeded with the XXH3 of its key.
type tally struct{ entries, sum uint64 }

const (
	tallyKey     = privatePrefix + "tally"
	tallyVersion = 1
)

func (t *tally) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{tallyVersion}, t.entries), t.sum)
}

func readTally(r *reader) (tally, error) {
	value, err := r.Get([]byte(tallyKey))
	switch {
	case errors.Is(err, kv.ErrNotFound):
		return tally{}, nil
	case err != nil:
		return tally{}, err
	case len(value) != 17 || value[0] != tallyVersion:
		return tally{}, errors.New("a newer release wrote the database; upgrade Onefold")
	}
	return tally{binary.BigEndian.Uint64(value[1:]), binary.BigEndian.Uint64(value[9:])}, nil
}

func hashEntry(key, value []byte) uint64 { return xxh3.HashSeed(value, xxh3.Hash(key)) }

func (t *tally) add(key, value []byte) {
	t.entries++
	t.sum += hashEntry(key, value)
}

// after returns the tally with a transaction's changes.
func (t *tally) after(tx *txn) (tally, error) {
	next := *t
	for name, value := range tx.changes {
		key := []byte(name)
		old, err := tx.before(key)
		if err == nil {
			next.entries--
			next.sum -= hashEntry(key, old)
		} else if !errors.Is(err, kv.ErrNotFound) {
			return next, err
		}
		if value != nil {
			next.add(key, value)
		}
	}
	return next, nil
}

func (s *Store) verifyTally(ctx context.Context, r *reader) error {
	const trimEvery = 100_000
	want, err := readTally(r)
	if err != nil {
		return err
	}
	var got tally
	err = kv.Each(r, nil, func(key, value []byte) error {
		if got.add(key, value); got.entries%trimEvery == 0 {
			s.trim()
		}
		return ctx.Err()
	})
	if err == nil && got != want {
		return fmt.Errorf("%w: its %d entries are not the %d that were written", ErrCorrupt, got.entries, want.entries)
	}
	return err
}
