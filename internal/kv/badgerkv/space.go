package badgerkv

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/onefold-s3/onefold/internal/kv"
)

const (
	// slackBytes covers the manifest, and the first pages of new files.
	slackBytes = 256 << 10
	// reserveBytes, at least, is left to transactions that delete or may use the reserve.
	reserveBytes = 2 << 20
	// maxCompactionBytes bounds what compactions write before they free it.
	maxCompactionBytes = 8 * memtableBytes
	// plentyBytes of free space make a closer look needless for a moment.
	plentyBytes = 1 << 30
	plentyLasts = 100 * time.Millisecond
)

// space keeps Badger away from the end of the disk. Badger writes through
// mappings of sparse files, where a lack of space is no error but a SIGBUS.
type space struct {
	dir  string
	free func() (int64, error)

	mu          sync.Mutex
	plentyUntil time.Time
}

func freeBytes(dir string) (int64, error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(dir, &stat); err != nil {
		return 0, fmt.Errorf("measuring the free space of %s: %w", dir, err)
	}
	return int64(stat.Bavail) * int64(stat.Bsize), nil //nolint:unconvert // The fields' types differ between systems.
}

// admit refuses a write unless there is room to log it, and then to flush and
// compact the database. The reserve grows with the database, as does the log of
// deleting from it.
func (s *space) admit(weight int64, useReserve bool) error {
	return s.require(func(logs, tables int64) int64 {
		need := 2*weight + 2*slackBytes
		switch {
		case !useReserve:
			return need + reserveBytes + workingBytes(logs, tables)*3/2
		case logs+weight < memtableBytes/3:
			// Far from a flush, this write cannot set off a compaction.
			return need + logs
		default:
			return need + workingBytes(logs, tables)
		}
	})
}

func (s *space) admitUpkeep() error {
	return s.require(func(logs, tables int64) int64 { return slackBytes + workingBytes(logs, tables) })
}

// admitOpen asks only for what Open itself writes, so that reads go on.
func (s *space) admitOpen() error {
	return s.require(func(logs, _ int64) int64 { return slackBytes + logs })
}

// workingBytes is the room for copies: a log becomes a table before it is
// freed, and so does a compaction's input.
func workingBytes(logs, tables int64) int64 { return min(logs+tables, maxCompactionBytes) }

func (s *space) require(needed func(logs, tables int64) int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if now.Before(s.plentyUntil) {
		return nil
	}
	free, err := s.free()
	if err != nil {
		return err
	}
	if free > plentyBytes {
		s.plentyUntil = now.Add(plentyLasts)
		return nil
	}
	logs, tables, err := footprint(s.dir)
	if err != nil {
		return err
	}
	if need := needed(logs, tables); free < need {
		return fmt.Errorf("%w: it needs %d KiB free on its disk, which has %d KiB; make room there", kv.ErrFull, need>>10, free>>10)
	}
	return nil
}

// footprint returns the disk space that logs and tables take. A log is sparse,
// so its size says nothing.
func footprint(dir string) (logs, tables int64, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil {
			continue // A compaction has just removed it.
		}
		switch stat, ok := info.Sys().(*syscall.Stat_t); {
		case filepath.Ext(entry.Name()) == ".sst":
			tables += info.Size()
		case filepath.Ext(entry.Name()) == ".mem" && ok:
			logs += stat.Blocks * 512
		}
	}
	return logs, tables, err
}
