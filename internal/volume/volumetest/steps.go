package volumetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
)

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ExpectError ends the test unless err is want.
func ExpectError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Bytes returns random bytes that depend only on the seed.
func Bytes(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data) // It cannot fail.
	return data
}

// Create starts a file, and closes it when the test ends.
func Create(t testing.TB, v volume.Volume, name string) volume.Appender {
	t.Helper()
	a, err := v.Create(t.Context(), name)
	Must(t, err)
	t.Cleanup(func() { _ = a.Close() })
	return a
}

// Write makes a synced, closed file of one batch.
func Write(t testing.TB, v volume.Volume, name string, data []byte) {
	t.Helper()
	a, err := v.Create(t.Context(), name)
	Must(t, err)
	_, err = a.Append(t.Context(), data)
	Must(t, errors.Join(err, a.Sync(t.Context()), a.Close()))
}

// Expect ends the test unless the file holds want at off.
func Expect(t testing.TB, v volume.Volume, name string, off int64, want []byte) {
	t.Helper()
	got := bytes.Repeat([]byte{0xaa}, len(want))
	Must(t, v.ReadAt(t.Context(), name, got, off))
	if !bytes.Equal(got, want) {
		t.Fatalf("%s: wrong bytes in the %d at %d", name, len(want), off)
	}
}

// Names lists the names that start with prefix.
func Names(t testing.TB, v volume.Volume, prefix string) []string {
	t.Helper()
	files, err := v.List(t.Context(), prefix)
	Must(t, err)
	var names []string
	for _, file := range files {
		names = append(names, file.Name)
	}
	return names
}

// Size returns the listed size of a file that must exist.
func Size(t testing.TB, v volume.Volume, name string) int64 {
	t.Helper()
	files, err := v.List(t.Context(), name)
	Must(t, err)
	if len(files) == 0 || files[0].Name != name {
		t.Fatalf("%s is not listed", name)
	}
	return files[0].Size
}
