package folder

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
	vt "github.com/onefold-s3/onefold/internal/volume/volumetest"
)

func open(t *testing.T, dir string, opts Options) *Volume {
	t.Helper()
	v, err := Open(dir, opts)
	vt.Must(t, err)
	t.Cleanup(func() { vt.Must(t, v.Close()) })
	return v
}

func TestContract(t *testing.T) {
	vt.Run(t, func(t *testing.T) volume.Volume { return open(t, filepath.Join(t.TempDir(), "a", "b"), Options{}) })
}

func TestVanishedFolderIsNotEmpty(t *testing.T) {
	for name, emptied := range map[string]bool{"removed": false, "emptied": true} {
		t.Run(name, func(t *testing.T) {
			ctx, dir := t.Context(), t.TempDir()
			v := open(t, dir, Options{})
			a := vt.Create(t, v, "dir/file")
			vt.Must(t, a.Sync(ctx))
			vt.Must(t, os.RemoveAll(dir))
			if emptied {
				vt.Must(t, os.Mkdir(dir, 0o700))
			}
			_, listErr := v.List(ctx, "dir/")
			_, createErr := v.Create(ctx, "dir/new")
			_, spaceErr := v.Space(ctx)
			readErr := v.ReadAt(ctx, "dir/file", make([]byte, 1), 0)
			for _, err := range []error{listErr, createErr, spaceErr, readErr, v.Remove(ctx, "dir/file"), a.Sync(ctx)} {
				vt.ExpectError(t, err, volume.ErrUnavailable)
			}
		})
	}
}

func TestReserveIsOnlyForThoseWhoMayUseIt(t *testing.T) {
	dir := t.TempDir()
	space, err := diskSpace(dir)
	vt.Must(t, err)
	v := open(t, dir, Options{Reserve: 2 * space.Free})
	_, err = v.Create(t.Context(), "file")
	vt.ExpectError(t, err, volume.ErrFull)

	privileged := volume.WithReserve(t.Context())
	a, err := v.Create(privileged, "file")
	vt.Must(t, err)
	_, err = a.Append(privileged, []byte("kept"))
	vt.Must(t, err)
	_, err = a.Append(t.Context(), []byte("refused"))
	vt.ExpectError(t, err, volume.ErrFull)
	vt.Must(t, a.Close())
	vt.Expect(t, v, "file", 0, []byte("kept"))
	vt.Must(t, v.Remove(t.Context(), "file"))
}

func TestOpenFilesAreBounded(t *testing.T) {
	dir := t.TempDir()
	v := open(t, dir, Options{})
	var first *reader
	for i := range maxOpenReaders + 10 {
		name := fmt.Sprint(i)
		vt.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
		vt.Expect(t, v, name, 0, []byte(name))
		if i == 0 {
			first = v.readers.files.Values()[0]
		}
	}
	_, err := first.file.Stat()
	vt.ExpectError(t, err, os.ErrClosed)
}

func TestListingSeesTheDiskAsItIs(t *testing.T) {
	dir := t.TempDir()
	v := open(t, dir, Options{})
	vt.Write(t, v, "kept", []byte("x"))
	vt.Write(t, v, "lost", []byte("x"))
	vt.Expect(t, v, "lost", 0, []byte("x"))
	vt.Must(t, os.Remove(filepath.Join(dir, "lost")))
	vt.Must(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0))
	if names := vt.Names(t, v, ""); !slices.Equal(names, []string{"kept"}) {
		t.Fatalf("listed %q", names)
	}
	vt.ExpectError(t, v.ReadAt(t.Context(), "lost", make([]byte, 1), 0), volume.ErrNotFound)
}
