package durability

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

func TestKillUnderLoadAndCollection(t *testing.T) {
	t.Parallel()
	kills := 4
	if n, err := strconv.Atoi(os.Getenv("ONEFOLD_TEST_KILLS")); err == nil {
		kills = n
	}
	for name, options := range map[string]harness.Options{
		"folder":          {Args: byHand()},
		"encrypted disks": {Args: byHand(diskFlags(newDisks(t, 6))...), Encrypt: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			newKillRun(t, harness.Serve(t, options)).run(t, kills)
		})
	}
}

type killRun struct {
	server  *harness.Server
	writers []*writer
	random  *rand.Rand
	// killing is set just before a kill. Until then nothing may fail.
	killing                   atomic.Bool
	acknowledged, collections atomic.Int64
}

func newKillRun(t *testing.T, server *harness.Server) *killRun {
	r := &killRun{server: server, random: rand.New(rand.NewPCG(1, 2))}
	bucket := harness.NewBucket(t, server.Client())
	// All objects are cut from one pool, so that writers keep matching chunks
	// that are garbage and about to be collected.
	pool := slices.Concat(harness.Random(1, 12*mib), harness.Text(1, 4*mib))
	for i := range uint64(4) {
		w := &writer{bucket: bucket, pool: pool, random: rand.New(rand.NewPCG(i, 3))}
		for k := range 5 {
			w.slots = append(w.slots, &slot{key: fmt.Sprintf("writer-%d/%d", i, k), maybe: [][]byte{nil}})
		}
		r.writers = append(r.writers, w)
	}
	return r
}

func (r *killRun) run(t *testing.T, kills int) {
	for round := 1; round <= kills && !t.Failed(); round++ {
		r.loadAndKill(t)
		if round%4 == 0 {
			// Recovery must survive a kill too.
			r.server.Launch(t)
			time.Sleep(time.Duration(r.random.IntN(200)) * time.Millisecond)
			r.server.Kill(t)
		}
		r.server.Start(t)
		for _, w := range r.writers {
			w.verify(t)
		}
		if report := check(t, r.server, "--read-data"); report.Code != 0 {
			t.Fatalf("after kill %d, check found %+v", round, report)
		}
	}
	t.Logf("%d kills, %d acknowledged operations, %d finished collections", kills, r.acknowledged.Load(), r.collections.Load())
}

func (r *killRun) loadAndKill(t *testing.T) {
	var load sync.WaitGroup
	defer load.Wait()
	r.killing.Store(false)
	defer r.killing.Store(true)
	repeat := func(step func() error, count *atomic.Int64) {
		load.Go(func() {
			for !r.killing.Load() {
				if err := step(); err == nil {
					count.Add(1)
				} else if !r.killing.Load() {
					t.Error(err)
					return
				}
			}
		})
	}
	for _, w := range r.writers {
		repeat(func() error { return w.step(t.Context()) }, &r.acknowledged)
	}
	binary := harness.Binary(t)
	repeat(func() error { return r.maintain(t.Context(), binary) }, &r.collections)

	// Counting work done keeps the test as hard on a slow machine as on a fast one.
	began, operations, collections := time.Now(), r.acknowledged.Load()+10, r.collections.Load()+r.random.Int64N(2)
	harness.Eventually(t, "the load to get going", func() bool {
		return r.acknowledged.Load() >= operations && r.collections.Load() >= collections || t.Failed()
	})
	// After one whole collection, this falls anywhere in the next.
	time.Sleep(time.Duration(r.random.Int64N(int64(min(time.Since(began), 3*time.Second)))))
	r.killing.Store(true)
	r.server.Kill(t)
}

func (r *killRun) maintain(ctx context.Context, binary string) error {
	for _, args := range [][]string{{"gc"}, {"optimize", "--settle", "0s"}} {
		command := exec.CommandContext(ctx, binary, args...)
		command.Env = r.server.Environ()
		if output, err := command.CombinedOutput(); err != nil {
			return fmt.Errorf("onefold %s: %w: %s", args[0], err, output)
		}
	}
	return nil
}

// slot is a key and what it may hold: one thing, or two while an operation has
// not been answered. Nil is no object.
type slot struct {
	key   string
	maybe [][]byte
}

// writer is the only client of its slots.
type writer struct {
	bucket harness.Bucket
	pool   []byte
	random *rand.Rand
	slots  []*slot
}

func (w *writer) content(limit int) []byte {
	size := 1 + w.random.IntN(limit)
	return w.pool[w.random.IntN(len(w.pool)-size):][:size]
}

func (w *writer) step(ctx context.Context) error {
	client, name := w.bucket.Client, &w.bucket.Name
	target, source := w.slots[w.random.IntN(len(w.slots))], w.slots[w.random.IntN(len(w.slots))]
	change := func(next []byte, do func() error) error {
		target.maybe = append(target.maybe, next)
		err := do()
		if err == nil {
			target.maybe = [][]byte{next}
		}
		return err
	}
	switch choice := w.random.IntN(20); {
	case choice < 4:
		return change(nil, func() error {
			_, err := client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: name, Key: &target.key})
			return err
		})
	case choice < 6 && source != target && source.maybe[0] != nil:
		return change(source.maybe[0], func() error {
			_, err := client.CopyObject(ctx, &s3.CopyObjectInput{Bucket: name, Key: &target.key, CopySource: aws.String(*name + "/" + source.key)})
			return err
		})
	case choice < 8:
		return w.settle(ctx, target)
	case choice < 9:
		data := w.pool[w.random.IntN(8*mib):][:5*mib+100*kib]
		return change(data, func() error { return w.putParts(ctx, target.key, data[:5*mib], data[5*mib:]) })
	default:
		data := w.content([]int{8 * kib, 200 * kib, 3 * mib}[choice%3])
		hint := map[string]string{"onefold-hint": []string{"inline", "inline", "inline", "deferred"}[choice%4]}
		return change(data, func() error {
			_, err := client.PutObject(ctx, &s3.PutObjectInput{Bucket: name, Key: &target.key, Body: bytes.NewReader(data), Metadata: hint})
			return err
		})
	}
}

func (w *writer) putParts(ctx context.Context, key string, parts ...[]byte) error {
	client, name := w.bucket.Client, &w.bucket.Name
	upload, err := client.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: name, Key: &key})
	if err != nil {
		return err
	}
	var done types.CompletedMultipartUpload
	for i, part := range parts {
		number := aws.Int32(int32(i + 1))
		out, err := client.UploadPart(ctx, &s3.UploadPartInput{Bucket: name, Key: &key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(part)})
		if err != nil {
			return err
		}
		done.Parts = append(done.Parts, types.CompletedPart{PartNumber: number, ETag: out.ETag})
	}
	_, err = client.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{Bucket: name, Key: &key, UploadId: upload.UploadId, MultipartUpload: &done})
	return err
}

// settle reads a slot, which must be in one of its possible states, and holds
// it to that one from now on.
func (w *writer) settle(ctx context.Context, s *slot) error {
	got, err := w.bucket.Read(ctx, s.key, "")
	if err != nil && harness.ErrorCode(err) != "NoSuchKey" {
		return fmt.Errorf("read %s: %w", s.key, err)
	}
	i := slices.IndexFunc(s.maybe, func(want []byte) bool { return bytes.Equal(got, want) })
	if i < 0 {
		return fmt.Errorf("%s holds %d bytes that are not the %d last acknowledged", s.key, len(got), len(s.maybe[0]))
	}
	s.maybe = s.maybe[i : i+1]
	return nil
}

func (w *writer) verify(t *testing.T) {
	t.Helper()
	for _, s := range w.slots {
		harness.Must(t, w.settle(t.Context(), s))
	}
	// Uploads that a kill left open would keep the whole pool from being garbage.
	open, err := w.bucket.Client.ListMultipartUploads(t.Context(), &s3.ListMultipartUploadsInput{Bucket: &w.bucket.Name})
	harness.Must(t, err)
	for _, upload := range open.Uploads {
		_, err := w.bucket.Client.AbortMultipartUpload(t.Context(), &s3.AbortMultipartUploadInput{Bucket: &w.bucket.Name, Key: upload.Key, UploadId: upload.UploadId})
		harness.Must(t, err)
	}
}
