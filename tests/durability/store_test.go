package durability

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/onefold-s3/onefold/tests/harness"
)

const (
	kib = harness.KiB
	mib = harness.MiB
)

// byHand returns flags that leave repair and collection to the test.
func byHand(more ...string) []string {
	return append([]string{"--repair-interval", "0", "--gc-interval", "0", "--access-log=false"}, more...)
}

func newDisks(t *testing.T, count int) []string {
	root := t.TempDir()
	var disks []string
	for i := range count {
		disks = append(disks, filepath.Join(root, fmt.Sprint("disk", i)))
	}
	return disks
}

func diskFlags(disks []string) []string {
	var flags []string
	for _, disk := range disks {
		flags = append(flags, "--disk", disk)
	}
	return flags
}

// stock is a bucket and what it must hold.
type stock struct {
	harness.Bucket
	objects map[string][]byte
}

func newStock(t *testing.T, server *harness.Server) *stock {
	return &stock{harness.NewBucket(t, server.Client()), map[string][]byte{}}
}

func (s *stock) put(t *testing.T, key string, data []byte) {
	t.Helper()
	s.Put(t, key, data)
	s.objects[key] = data
}

// fill adds objects of several kinds, which differ by seed.
func (s *stock) fill(t *testing.T, seed uint64) {
	t.Helper()
	s.put(t, fmt.Sprint("random-", seed), harness.Random(seed, 2*mib))
	s.put(t, fmt.Sprint("tar-", seed), harness.Tar(seed, 40, 1))
	for i := range 5 {
		s.put(t, fmt.Sprint("small-", seed, "-", i), harness.Text(seed*10+uint64(i), 1+i*3*kib))
	}
}

func (s *stock) verify(t *testing.T) {
	t.Helper()
	for key, data := range s.objects {
		s.Expect(t, key, data)
	}
}

func (s *stock) deleteAll(t *testing.T) {
	t.Helper()
	for key := range s.objects {
		s.Delete(t, key)
	}
	clear(s.objects)
}

type checkReport struct {
	Code     int
	Degraded int `json:"degraded_containers"`
	Damaged  []struct {
		Bucket, Key string
		VersionID   string `json:"version_id"`
	}
}

func check(t *testing.T, server *harness.Server, flags ...string) checkReport {
	t.Helper()
	result := server.Try(t, append([]string{"check", "--json"}, flags...)...)
	report := checkReport{Code: result.Code}
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil {
		t.Fatalf("check printed no report: %+v", result)
	}
	return report
}

// expectRefusal starts a server that must exit with an error that says want.
func expectRefusal(t *testing.T, server *harness.Server, want string) {
	t.Helper()
	server.Launch(t)
	if code := server.Wait(t); code != 1 || !strings.Contains(server.Output(), want) {
		t.Fatalf("exit code %d, want 1 and %q in:\n%s", code, want, server.Output())
	}
}

// filesIn returns the files below dir that are not empty.
func filesIn(t *testing.T, dir string) []string {
	t.Helper()
	var files []string
	harness.Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil && info.Size() > 0 {
			files = append(files, path)
		}
		return err
	}))
	if len(files) == 0 {
		t.Fatalf("%s holds nothing", dir)
	}
	return files
}

// flip inverts, in place, the byte at a share of a file's length.
func flip(t *testing.T, path string, share float64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	harness.Must(t, err)
	defer file.Close()
	info, err := file.Stat()
	harness.Must(t, err)
	b, at := make([]byte, 1), int64(share*float64(info.Size()-1))
	_, err = file.ReadAt(b, at)
	harness.Must(t, err)
	_, err = file.WriteAt([]byte{^b[0]}, at)
	harness.Must(t, err)
}
