package tests

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/onefold-s3/onefold/tests/harness"
)

// expectCopies fails unless the store holds about so many copies of data.
func (f fixture) expectCopies(t *testing.T, data []byte, copies float64) {
	t.Helper()
	if got := float64(f.server.Stats(t).StoredBytes) / float64(len(data)); got < copies-0.1 || got > copies+0.3 {
		t.Fatalf("the store holds %.2f copies, want %.2f", got, copies)
	}
}

func (f fixture) putWith(t *testing.T, key string, data []byte, headers ...string) {
	t.Helper()
	f.do(t, call{method: "PUT", key: key, body: data, headers: headers}).expect(t, http.StatusOK)
	f.Expect(t, key, data)
}

func (f fixture) optimize(t *testing.T) {
	t.Helper()
	f.server.Admin(t, "optimize", "--settle", "0s")
	f.server.Admin(t, "gc")
}

func TestNodedupKeepsASeparateCopy(t *testing.T) {
	f, data := start(t, harness.Options{}), harness.Random(1, 3*harness.MiB)
	f.putWith(t, "first", data)
	f.putWith(t, "shared", data)
	f.expectCopies(t, data, 1)
	f.putWith(t, "by header", data, "X-Onefold-Hint: NoDedup")
	f.putWith(t, "by metadata", data, "X-Amz-Meta-Onefold-Hint: nocompress, NODEDUP")
	get(f.Client.CompleteMultipartUpload(t.Context(), f.UploadParts(t, s3.CreateMultipartUploadInput{
		Key: aws.String("in parts"), Metadata: map[string]string{"onefold-hint": "nodedup"},
	}, data)))(t)
	f.expectCopies(t, data, 4)
	f.optimize(t)
	f.expectCopies(t, data, 4)
}

func TestNocompressStoresTextAsItIs(t *testing.T) {
	f, text := start(t, harness.Options{}), harness.Text(1, 3*harness.MiB)
	f.putWith(t, "plain", text, "X-Onefold-Hint: nocompress")
	f.expectCopies(t, text, 1)
	f.putWith(t, "compressed", harness.Text(2, len(text)))
	f.expectCopies(t, text, 1.1)
}

func TestDeferredDataIsSharedLater(t *testing.T) {
	f, data := start(t, harness.Options{}), harness.Random(1, 3*harness.MiB)
	f.putWith(t, "first", data)
	f.putWith(t, "later", data, "X-Onefold-Hint: deferred")
	f.expectCopies(t, data, 2)
	f.server.Kill(t)
	f.server.Start(t)
	f.optimize(t)
	f.expectCopies(t, data, 1)
	f.Expect(t, "later", data)
}

func TestBucketDefaultsAndScope(t *testing.T) {
	f, data := start(t, harness.Options{}), harness.Random(1, 3*harness.MiB)
	f.putWith(t, "first", data)
	f.server.Admin(t, "bucket", "set", f.Name, "--hint", "nodedup")
	f.putWith(t, "by default", data)
	f.putWith(t, "overridden", data, "X-Onefold-Hint: inline")
	f.expectCopies(t, data, 2)

	tenant := f.another(t)
	f.server.Admin(t, "bucket", "set", tenant.Name, "--scope", "bucket")
	tenant.putWith(t, "own", data)
	tenant.putWith(t, "own again", data)
	f.optimize(t)
	f.expectCopies(t, data, 3)
}

func TestHintWords(t *testing.T) {
	f, data := start(t, harness.Options{}), harness.Random(1, harness.MiB)
	for _, name := range []string{"X-Onefold-Hint", "X-Amz-Meta-Onefold-Hint"} {
		refusal := f.do(t, call{method: "PUT", key: "k", headers: []string{name + ": nodedupe"}})
		refusal.expectError(t, http.StatusBadRequest, "InvalidArgument")
		if slices.ContainsFunc([]string{"nocompress", "deferred", "inline"}, func(word string) bool {
			return !strings.Contains(string(refusal.body), word)
		}) {
			t.Errorf("the valid words are not in %s", refusal.body)
		}
	}
	f.ExpectAbsent(t, "k")
	f.Put(t, "k", data)
	got := f.do(t, call{method: "GET", key: "k", headers: []string{"X-Onefold-Hint: Prefetch"}}).expect(t, http.StatusOK)
	harness.ExpectBytes(t, "k", got.body, data)
}
