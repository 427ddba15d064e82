package folder

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncData relies on Go using F_FULLFSYNC, which empties the drive's cache.
func syncData(f *os.File) error { return f.Sync() }

// startWriteback does nothing: macOS has no way to begin a write and not wait.
func startWriteback(*os.File, int64, int64) {}

func blockSize(stat *unix.Statfs_t) int64 { return int64(stat.Bsize) }
