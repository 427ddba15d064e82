// Package volumetest is the conformance suite of the volume interface, with
// helpers for the tests of each implementation.
package volumetest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
)

// Run holds the volumes that open returns, each new and empty, to the contract.
func Run(t *testing.T, open func(t *testing.T) volume.Volume) {
	t.Helper()
	for _, test := range []struct {
		name string
		run  func(*testing.T, volume.Volume)
	}{
		{"BatchesReadBack", batchesReadBack},
		{"SyncedBytesAreReadableAtOnce", syncedBytesAreReadableAtOnce},
		{"PartsAreNotKept", partsAreNotKept},
		{"EmptyFile", emptyFile},
		{"Listing", listing},
		{"NameInUse", nameInUse},
		{"Removal", removal},
		{"ReadPastTheEnd", readPastTheEnd},
		{"BadNames", badNames},
		{"ClosedAppender", closedAppender},
		{"Space", space},
		{"ConcurrentFiles", concurrentFiles},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, open(t)) })
	}
}

func batchesReadBack(t *testing.T, v volume.Volume) {
	a := Create(t, v, "dir/file")
	var image []byte
	for i, size := range []int{1, 4096, 511, 70_000, 3, 1<<20 + 17, 2048} {
		batch := Bytes(uint64(i), size)
		off, err := a.Append(t.Context(), batch[:size/3], nil, batch[size/3:])
		Must(t, err)
		padding := off - int64(len(image))
		if padding < 0 || padding > volume.MaxPadding || i == 0 && off != 0 {
			t.Fatalf("batch %d is at %d, after %d bytes", i, off, len(image))
		}
		image = slices.Concat(image, make([]byte, padding), batch)
		if i%3 == 1 {
			Must(t, a.Sync(t.Context()))
		}
	}
	Must(t, a.Sync(t.Context()))
	Must(t, a.Close())

	padding := Size(t, v, "dir/file") - int64(len(image))
	if padding < 0 || padding > volume.MaxPadding {
		t.Fatalf("the listed size is off by %d", padding)
	}
	image = append(image, make([]byte, padding)...)
	Expect(t, v, "dir/file", 0, image)
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		off := random.IntN(len(image))
		Expect(t, v, "dir/file", int64(off), image[off:min(off+1+random.IntN(1<<random.IntN(18)), len(image))])
	}
}

func syncedBytesAreReadableAtOnce(t *testing.T, v volume.Volume) {
	a := Create(t, v, "file")
	for i := range uint64(4) {
		batch := Bytes(i, 5000)
		off, err := a.Append(t.Context(), batch)
		Must(t, err)
		Must(t, a.Sync(t.Context()))
		Expect(t, v, "file", off, batch)
		if size := Size(t, v, "file"); size < off+5000 {
			t.Fatalf("size %d does not cover the batch at %d", size, off)
		}
	}
}

func partsAreNotKept(t *testing.T, v volume.Volume) {
	a := Create(t, v, "file")
	batch := Bytes(1, 3000)
	_, err := a.Append(t.Context(), slices.Collect(slices.Chunk(batch, 2))...)
	Must(t, err)
	clear(batch)
	Must(t, a.Sync(t.Context()))
	Expect(t, v, "file", 0, Bytes(1, 3000))
}

func emptyFile(t *testing.T, v volume.Volume) {
	a := Create(t, v, "file")
	Must(t, a.Sync(t.Context()))
	Must(t, a.Close())
	if size := Size(t, v, "file"); size != 0 {
		t.Fatalf("size %d, want 0", size)
	}
}

func listing(t *testing.T, v volume.Volume) {
	all := []string{"a-b", "a.1", "a/b/c", "a/c", "a0", "ab/c", "b"}
	for _, i := range []int{3, 6, 0, 2, 5, 1, 4} {
		Write(t, v, all[i], []byte(all[i]))
	}
	for prefix, want := range map[string][]string{
		"": all, "a": all[:6], "a/": all[2:4], "a/b": all[2:3], "a.": all[1:2], "a.1": all[1:2],
		"a.1.": nil, "b": all[6:], "b/": nil, "c/d/": nil,
	} {
		if got := Names(t, v, prefix); !slices.Equal(got, want) {
			t.Errorf("List(%q) = %q, want %q", prefix, got, want)
		}
	}
}

func nameInUse(t *testing.T, v volume.Volume) {
	Write(t, v, "file", []byte("first"))
	_, err := v.Create(t.Context(), "file")
	ExpectError(t, err, volume.ErrExists)
	Expect(t, v, "file", 0, []byte("first"))
}

func removal(t *testing.T, v volume.Volume) {
	Must(t, v.Remove(t.Context(), "dir/never"))
	Write(t, v, "dir/file", []byte("first"))
	Write(t, v, "dir/file2", []byte("other"))
	Expect(t, v, "dir/file", 0, []byte("first"))
	Must(t, v.Remove(t.Context(), "dir/file"))
	ExpectError(t, v.ReadAt(t.Context(), "dir/file", make([]byte, 1), 0), volume.ErrNotFound)
	if names := Names(t, v, ""); !slices.Equal(names, []string{"dir/file2"}) {
		t.Fatalf("listed %q after the removal", names)
	}
	Write(t, v, "dir/file", []byte("second"))
	Expect(t, v, "dir/file", 0, []byte("second"))
}

func readPastTheEnd(t *testing.T, v volume.Volume) {
	Write(t, v, "file", Bytes(1, 100))
	size := Size(t, v, "file")
	for _, off := range []int64{size - 1, size, size + 1<<30, -1} {
		ExpectError(t, v.ReadAt(t.Context(), "file", make([]byte, 2), off), volume.ErrDamaged)
	}
	ExpectError(t, v.ReadAt(t.Context(), "other", make([]byte, 2), 0), volume.ErrNotFound)
}

func badNames(t *testing.T, v volume.Volume) {
	for _, name := range []string{"", "../up", "/root", "a//b", "a/", "Capital", "a b", ".hidden"} {
		if _, err := v.Create(t.Context(), name); err == nil {
			t.Errorf("Create(%q) succeeded", name)
		}
	}
}

func closedAppender(t *testing.T, v volume.Volume) {
	a := Create(t, v, "file")
	Must(t, a.Close())
	if _, err := a.Append(t.Context(), []byte("late")); err == nil {
		t.Error("Append succeeded after Close")
	}
	if a.Sync(t.Context()) == nil {
		t.Error("Sync succeeded after Close")
	}
}

func space(t *testing.T, v volume.Volume) {
	space, err := v.Space(t.Context())
	Must(t, err)
	if space.Free < 0 || space.Total > 0 && space.Free > space.Total {
		t.Fatalf("impossible space %+v", space)
	}
}

func concurrentFiles(t *testing.T, v volume.Volume) {
	const writers = 6
	results := make(chan error)
	for i := range writers {
		go func() { results <- cycle(t, v, fmt.Sprintf("dir/file-%d", i), Bytes(uint64(i), 20_000)) }()
	}
	for range writers {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
	if names := Names(t, v, ""); len(names) > 0 {
		t.Fatalf("%q are left", names)
	}
}

// cycle takes one file through its whole life.
func cycle(t *testing.T, v volume.Volume, name string, data []byte) error {
	ctx := t.Context()
	a, err := v.Create(ctx, name)
	if err != nil {
		return err
	}
	_, err = a.Append(ctx, data)
	got := make([]byte, len(data))
	err = errors.Join(err, a.Sync(ctx), a.Close(), v.ReadAt(ctx, name, got, 0))
	if err == nil && !bytes.Equal(got, data) {
		return fmt.Errorf("%s read back wrong", name)
	}
	_, listErr := v.List(ctx, "dir/")
	return errors.Join(err, listErr, v.Remove(ctx, name))
}
