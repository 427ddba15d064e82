package durability

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

func TestDamageIsNamedAndHealedByUploadingAgain(t *testing.T) {
	t.Parallel()
	harms := map[string]func(*testing.T, string){
		"flipped":   func(t *testing.T, path string) { flip(t, path, 0.5) },
		"truncated": func(t *testing.T, path string) { harness.Must(t, os.Truncate(path, 100*kib)) },
		"deleted":   func(t *testing.T, path string) { harness.Must(t, os.Remove(path)) },
	}
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := harness.Serve(t, harness.Options{Args: byHand()})
			testHealing(t, server, func() []string { return filesIn(t, filepath.Join(server.Dir, "volume", "containers")) }, harm)
		})
		t.Run(name+" beyond parity", func(t *testing.T) {
			t.Parallel()
			disks := newDisks(t, 3)
			server := harness.Serve(t, harness.Options{Args: byHand(diskFlags(disks)...)})
			testHealing(t, server, func() []string {
				return append(filesIn(t, filepath.Join(disks[0], "shards", "containers")), filesIn(t, filepath.Join(disks[2], "shards", "containers"))...)
			}, harm)
		})
	}
}

// testHealing harms the files that hold two versions with the same content.
func testHealing(t *testing.T, server *harness.Server, list func() []string, harm func(*testing.T, string)) {
	s, data := newStock(t, server), harness.Random(100, 3*mib)
	s.SetVersioning(t, types.BucketVersioningStatusEnabled)
	versions := map[string]string{"first": s.Put(t, "first", data), "second": s.Put(t, "second", data)}
	server.Stop(t)
	victims := list()
	server.Start(t)
	s.fill(t, 1)
	server.Stop(t)
	for _, path := range victims {
		if info, err := os.Stat(path); err == nil && info.Size() > 200*kib {
			harm(t, path)
		}
	}
	server.Start(t)

	report := check(t, server, "--read-data", "--repair")
	if report.Code != 1 || len(report.Damaged) != len(versions) {
		t.Fatalf("check found %+v", report)
	}
	for _, object := range report.Damaged {
		if object.Bucket != s.Name || object.VersionID != versions[object.Key] {
			t.Fatalf("check named %+v", object)
		}
		if _, err := s.Read(t.Context(), object.Key, ""); err == nil || harness.ErrorCode(err) == "NoSuchKey" {
			t.Fatalf("reading the damaged %s gave %v", object.Key, err)
		}
	}
	s.verify(t)

	s.put(t, "again", data)
	s.objects["first"], s.objects["second"] = data, data
	s.verify(t)
	server.Admin(t, "gc")
	server.Check(t)
	server.Kill(t)
	harness.Must(t, os.RemoveAll(filepath.Join(server.Dir, "index")))
	server.Start(t)
	s.verify(t)
}

func TestIndexLostAfterAKill(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{Args: byHand(diskFlags(newDisks(t, 3))...), Encrypt: true})
	s, index := newStock(t, server), filepath.Join(server.Dir, "index")
	for seed, harm := range []func(){
		func() { harness.Must(t, os.RemoveAll(index)) },
		func() {
			for _, path := range filesIn(t, index) {
				harness.WriteFile(t, path, harness.Random(1, 3000))
			}
		},
		func() {
			for _, path := range filesIn(t, index) {
				harness.Must(t, os.Truncate(path, 0))
			}
		},
	} {
		// Compaction leaves chunks in other containers than their records.
		s.fill(t, uint64(seed))
		s.put(t, "random-0", s.objects["random-0"][200*kib:])
		server.Admin(t, "gc")
		s.put(t, "last", harness.Random(uint64(seed+10), 50*kib))
		server.Kill(t)
		harm()
		server.Start(t)
		s.verify(t)
		server.Admin(t, "gc")
		s.verify(t)
	}
}

func TestEncryptedVolumeShowsNoPlaintext(t *testing.T) {
	t.Parallel()
	const marker = "attack-at-dawn"
	for _, encrypt := range []bool{false, true} {
		disks := newDisks(t, 2)
		server := harness.Serve(t, harness.Options{Args: byHand(diskFlags(disks)...), Encrypt: encrypt})
		s := newStock(t, server)
		// Random bytes cannot hide behind compression.
		secret := harness.Random(1, 300*kib)
		s.put(t, marker, secret)
		s.put(t, "tiny", secret[:200])
		server.Admin(t, "gc")
		server.Stop(t)

		var stored []byte
		for _, path := range append(filesIn(t, disks[0]), filesIn(t, disks[1])...) {
			content, err := os.ReadFile(path)
			harness.Must(t, err)
			stored = append(stored, content...)
		}
		shows := func(part []byte) bool { return bytes.Contains(stored, part) }
		// The store without a key proves that the search would find plaintext.
		if found := slices.ContainsFunc([][]byte{secret[:16], secret[100:116], secret[200*kib:][:16], []byte(marker)}, shows); found == encrypt {
			t.Fatalf("with encryption %v, plaintext found: %v", encrypt, found)
		}
	}
}
