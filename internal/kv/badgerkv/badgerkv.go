// Package badgerkv is the embedded key-value engine, on Badger. It touches
// only its own folder.
//
// It runs Badger in managed mode and orders transactions itself: they run one
// at a time, on top of those that still wait for the disk, and share one sync.
// It also guards against what Badger does on a full or rotten disk, which is
// to die by SIGBUS and to skip a bad block without a word.
package badgerkv

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/gofrs/flock"

	"github.com/onefold-s3/onefold/internal/kv"
)

var (
	// ErrCorrupt means that the database's files are damaged. Once it is found,
	// every call fails with it.
	ErrCorrupt = errors.New("the database is damaged")
	// ErrLocked means that another process has the database open.
	ErrLocked = errors.New("the database is in use by another process")

	errClosed = fmt.Errorf("%w: it is closed", kv.ErrUnavailable)
)

// Options configures a database. A folder is always opened with the same Index.
type Options struct {
	// Index tunes for many small random keys that can be rebuilt: blocks are
	// not compressed, and no tally of the content is kept for Verify.
	Index  bool
	Logger *slog.Logger
	// OnDamage, if not nil, hears when Verify finds the database damaged.
	OnDamage func(error)
	// FreeBytes replaces the file system's report of its free space.
	FreeBytes func() (int64, error)
}

// Store implements kv.Store.
type Store struct {
	dir  string
	opts Options
	db   *badger.DB
	lock *flock.Flock

	// writer is held while a transaction's function runs, and guards the
	// fields down to the blank line.
	writer sync.Mutex
	// queue holds the groups that are not yet durable, oldest first.
	queue []*group
	tally tally
	// failure refuses all writes after one has failed on the disk.
	failure error
	closed  bool

	// wake tells the committer that the queue has grown, and stopped closes
	// when it has returned.
	wake, stopped chan struct{}
	// engine is held for each write to Badger, which refuses them during a flush.
	engine sync.Mutex
	// upkeep is held by Compact, Verify, trim and Close.
	upkeep   sync.Mutex
	versions versions
	space    space
	// deletions counts the keys deleted since the last compaction.
	deletions atomic.Int64
	damage    atomic.Pointer[error]
}

// Open opens the database in dir, or creates it.
func Open(dir string, opts Options) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	if opts.FreeBytes == nil {
		opts.FreeBytes = func() (int64, error) { return freeBytes(dir) }
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Store{
		dir: dir, opts: opts, lock: flock.New(filepath.Join(dir, "LOCK")),
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
		space: space{dir: dir, free: opts.FreeBytes},
	}
	if ok, err := s.lock.TryLock(); err != nil {
		return nil, err
	} else if !ok {
		return nil, fmt.Errorf("%s: %w", dir, ErrLocked)
	}
	if err := s.start(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), s.lock.Unlock())
	}
	go s.commitGroups()
	return s, nil
}

func (s *Store) start() error {
	if err := s.space.admitOpen(); err != nil {
		return err
	}
	if err := prepareFolder(s.dir); err != nil {
		return err
	}
	db, err := badger.OpenManaged(s.tuning())
	if err != nil {
		return classifyOpen(err)
	}
	s.db = db
	s.versions.start(db.MaxVersion())
	db.SetDiscardTs(db.MaxVersion())
	r := s.readerAt(db.MaxVersion())
	s.tally, err = readTally(r)
	r.close()
	if err != nil {
		return errors.Join(err, db.Close())
	}
	return nil
}

const (
	memtableBytes = 12 << 20
	// maxValueBytes keeps every value in the tree, so the value log stays
	// empty and needs no collection of its own.
	maxValueBytes = 1<<20 - 1
)

func (s *Store) tuning() badger.Options {
	tuning := badger.DefaultOptions(s.dir).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithBypassLockGuard(true).
		WithMetricsEnabled(false).
		WithLogger(engineLog{s.opts.Logger}).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithMemTableSize(memtableBytes).
		WithNumMemtables(1).
		WithNumCompactors(2).
		WithCompactL0OnClose(true).
		WithValueThreshold(maxValueBytes + 1).
		WithValueLogFileSize(maxValueBytes + 1).
		WithBlockCacheSize(8 << 20)
	if s.opts.Index {
		return tuning.WithCompression(options.None).WithBlockCacheSize(0)
	}
	return tuning
}

// classifyOpen goes by the text, since Badger flattens the errors it wraps.
// What the machine is not to blame for is damage.
func classifyOpen(err error) error {
	if strings.Contains(err.Error(), "no space left") {
		return fmt.Errorf("%w: %w", kv.ErrFull, err)
	}
	for _, outside := range []string{"permission denied", "read-only file system", "too many open files", "cannot allocate memory"} {
		if strings.Contains(err.Error(), outside) {
			return err
		}
	}
	return corrupt(err)
}

// corrupt keeps the first line of cause, which may hold a stack trace.
func corrupt(cause error) error {
	line, _, _ := strings.Cut(strings.TrimSpace(cause.Error()), "\n")
	return fmt.Errorf("%w: %.200s", ErrCorrupt, line)
}

// Close implements kv.Store. It waits for open views too.
func (s *Store) Close() error {
	s.writer.Lock()
	already := s.closed
	s.closed = true
	s.writer.Unlock()
	if already {
		return nil
	}
	close(s.wake)
	<-s.stopped
	s.versions.drain()
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	// Closing compacts, which would crash on a full disk and would hide damage
	// from the next Open. The log already holds every commit.
	if s.damaged() != nil {
		return nil
	}
	if err := s.space.admitUpkeep(); err != nil {
		s.opts.Logger.Warn("leaving the database uncompacted", "folder", s.dir, "error", err)
		return nil
	}
	err := s.db.Close()
	if err == nil {
		err = markClean(s.dir)
	}
	return errors.Join(err, s.lock.Unlock())
}

func (s *Store) damaged() error {
	if err := s.damage.Load(); err != nil {
		return *err
	}
	return nil
}

// engineLog passes on Badger's errors and warnings, and drops its chatter.
type engineLog struct{ logger *slog.Logger }

func (l engineLog) Errorf(format string, args ...any) {
	l.logger.Error("database engine", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l engineLog) Warningf(format string, args ...any) {
	l.logger.Debug("database engine", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (engineLog) Infof(string, ...any)  {}
func (engineLog) Debugf(string, ...any) {}
