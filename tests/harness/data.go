package harness

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Sizes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
)

// Stream returns endless bytes that neither compress nor repeat. They depend
// only on the seed.
func Stream(seed uint64) *rand.ChaCha8 {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return rand.NewChaCha8(key)
}

// Random returns the first size bytes of Stream(seed).
func Random(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = Stream(seed).Read(data) // It cannot fail.
	return data
}

// Text returns seeded bytes that compress well but hold no chunk twice.
func Text(seed uint64, size int) []byte {
	random := rand.New(Stream(seed))
	data := make([]byte, 0, size+64)
	for len(data) < size {
		data = strconv.AppendUint(append(data, "the next line of this file has the number "...), uint64(random.Uint32()), 10)
		data = append(data, '\n')
	}
	return data[:size]
}

// Tar returns one version of an archive of seeded files, 20 KiB each on average.
// From one version to the next every timestamp changes, and one file in 16.
func Tar(seed uint64, files, version int) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	sizes := rand.New(Stream(seed))
	for i := range files {
		data := Random(seed<<40^uint64(i)<<16^uint64((version+i)/16), sizes.IntN(40*KiB))
		// A valid header and a buffer cannot fail.
		_ = w.WriteHeader(&tar.Header{
			Name: fmt.Sprintf("folder%d/file%d", i/10, i), Mode: 0o644, Size: int64(len(data)),
			ModTime: time.Unix(1_700_000_000+int64(version)*86400, 0),
		})
		_, _ = w.Write(data)
	}
	_ = w.Close()
	return archive.Bytes()
}

// ExpectBytes fails the test, saying where, if got differs from want.
func ExpectBytes(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%q: got %d bytes, want %d; the first difference is at %d", what, len(got), len(want), at)
}

// WriteFile writes a file and the folders above it, and returns its path.
func WriteFile(t testing.TB, path string, data []byte) string {
	t.Helper()
	Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	Must(t, os.WriteFile(path, data, 0o600))
	return path
}

// DiskBytes returns the total length of the files in some folders.
func DiskBytes(t testing.TB, dirs ...string) int64 {
	t.Helper()
	var total int64
	for _, dir := range dirs {
		Must(t, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			if info, err := entry.Info(); err == nil { // A running server may have removed it.
				total += info.Size()
			}
			return nil
		}))
	}
	return total
}
