package tests

import (
	"bytes"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

// restic gives up for good on a 4xx, so unreadable data must never cause one.
func TestUnreadableDataIsAServerError(t *testing.T) {
	f := start(t, harness.Options{})
	data := harness.Random(1, 300*harness.KiB)
	f.Put(t, "k", data)
	f.server.Stop(t)
	sound := map[string][]byte{}
	harness.Must(t, filepath.WalkDir(f.server.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content := get(os.ReadFile(path))(t)
		if at := bytes.Index(content, data[1000:1032]); at >= 0 {
			sound[path] = bytes.Clone(content)
			content[at] ^= 1
			harness.WriteFile(t, path, content)
		}
		return nil
	}))
	f.server.Start(t)
	for _, headers := range [][]string{nil, {"Range: bytes=900-1100"}} {
		if got := f.do(t, call{method: "GET", key: "k", headers: headers}); got.StatusCode < http.StatusInternalServerError {
			t.Errorf("with %d files damaged, got %s", len(sound), got.Status)
		}
	}
	expectKeys(t, f.Keys(t), []string{"k"})
	f.server.Stop(t)
	for path, content := range sound {
		harness.WriteFile(t, path, content)
	}
	f.server.Start(t)
	f.Expect(t, "k", data)
}

func TestResponsesHaveWhatClientsParse(t *testing.T) {
	f := start(t, harness.Options{})
	for key, body := range map[string]string{"empty": "", "page": "<html><body>text</body></html>"} {
		f.do(t, call{method: "PUT", key: key, body: []byte(body), headers: []string{"X-Amz-Meta-MixedCase: Value"}}).expect(t, http.StatusOK)
		for _, method := range []string{"GET", "HEAD"} {
			c := f.dial(t, call{method: method, key: key, headers: []string{"Connection: close"}})
			c.sendAllBut(t, 0)
			raw := string(get(io.ReadAll(c))(t))
			for _, want := range []string{
				`x-amz-meta-mixedcase: Value`, `(?i)Content-Length: \d+`, `(?i)Content-Type: (binary|application)/octet-stream`,
				`(?i)ETag: "[0-9a-f]{32}"`, `(?i)Last-Modified: \w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT`,
			} {
				if !regexp.MustCompile("\r\n" + want + "\r\n").MatchString(raw) {
					t.Errorf("%s %s lacks %s:\n%s", method, key, want, raw)
				}
			}
		}
	}
	f.do(t, call{method: "POST", key: "open", query: "uploads"}).expect(t, http.StatusOK)
	moment := regexp.MustCompile(`<(LastModified|Initiated)>\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z<`)
	for _, c := range []call{
		{method: "GET"},
		{method: "GET", query: "list-type=2"},
		{method: "GET", query: "versions"},
		{method: "GET", query: "uploads"},
		{method: "PUT", key: "copy", headers: []string{"X-Amz-Copy-Source: " + *f.copySource("page")}},
	} {
		if body := f.do(t, c).expect(t, http.StatusOK).body; !moment.Match(body) {
			t.Errorf("no time with milliseconds in %s", body)
		}
	}
}

func (f fixture) setLifecycle(t *testing.T, rules ...types.LifecycleRule) {
	t.Helper()
	get(f.Client.PutBucketLifecycleConfiguration(t.Context(), &s3.PutBucketLifecycleConfigurationInput{
		Bucket: &f.Name, LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: rules},
	}))(t)
}

// expireNow returns a rule that is already due for the keys under a prefix.
func expireNow(prefix string) types.LifecycleRule {
	return types.LifecycleRule{
		Status: types.ExpirationStatusEnabled, Filter: &types.LifecycleRuleFilter{Prefix: &prefix},
		Expiration: &types.LifecycleExpiration{Date: aws.Time(time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC))},
	}
}

func eagerLifecycle() harness.Options {
	return harness.Options{Args: []string{"--lifecycle-interval", "100ms"}}
}

// awaitLifecycle returns after a whole run of the rules. Of three runs that each
// expire an object elsewhere, the second began and ended within the call.
func (f fixture) awaitLifecycle(t *testing.T) {
	t.Helper()
	witness := f.another(t)
	witness.setLifecycle(t, expireNow(""))
	for range 3 {
		witness.Put(t, "k", nil)
		harness.Eventually(t, "an object to expire", func() bool { return len(witness.Keys(t)) == 0 })
	}
}

func TestLifecycleAppliesTheRulesInForceWhenItRuns(t *testing.T) {
	f := start(t, eagerLifecycle())
	f.Put(t, "doomed/k", []byte("put before its rule"))
	f.setLifecycle(t, expireNow("doomed/"), types.LifecycleRule{
		Status: types.ExpirationStatusDisabled, Filter: &types.LifecycleRuleFilter{}, Expiration: expireNow("").Expiration,
	})
	f.Put(t, "spared/k", []byte("put under a rule that is off"))
	f.awaitLifecycle(t)
	expectKeys(t, f.Keys(t), []string{"spared/k"})
	get(f.Client.DeleteBucketLifecycle(t.Context(), &s3.DeleteBucketLifecycleInput{Bucket: &f.Name}))(t)
	f.Put(t, "doomed/k", []byte("put after its rule was removed"))
	f.awaitLifecycle(t)
	expectKeys(t, f.Keys(t), []string{"doomed/k", "spared/k"})
}

func TestNothingRemovesAVersionUnderCompliance(t *testing.T) {
	f := start(t, eagerLifecycle())
	f.Name = "locked"
	get(f.Client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &f.Name, ObjectLockEnabledForBucket: aws.Bool(true)}))(t)
	key, until, yes := aws.String("k"), time.Now().Add(time.Hour), aws.Bool(true)
	locked := get(f.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &f.Name, Key: key, Body: strings.NewReader("locked"),
		ObjectLockMode: types.ObjectLockModeCompliance, ObjectLockRetainUntilDate: &until,
	}))(t).VersionId

	_, err := f.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &f.Name, Key: key, VersionId: locked, BypassGovernanceRetention: yes})
	harness.ExpectCode(t, err, "AccessDenied")
	batch := get(f.Client.DeleteObjects(t.Context(), &s3.DeleteObjectsInput{
		Bucket: &f.Name, BypassGovernanceRetention: yes,
		Delete: &types.Delete{Objects: []types.ObjectIdentifier{{Key: key, VersionId: locked}}},
	}))(t)
	if len(batch.Errors) != 1 || *batch.Errors[0].Code != "AccessDenied" {
		t.Errorf("a batch delete gave %+v", batch)
	}
	for _, weaker := range []types.ObjectLockRetention{
		{Mode: types.ObjectLockRetentionModeGovernance, RetainUntilDate: &until},
		{Mode: types.ObjectLockRetentionModeCompliance, RetainUntilDate: aws.Time(until.Add(-time.Minute))},
		{},
	} {
		_, err = f.Client.PutObjectRetention(t.Context(), &s3.PutObjectRetentionInput{
			Bucket: &f.Name, Key: key, VersionId: locked, Retention: &weaker, BypassGovernanceRetention: yes,
		})
		harness.ExpectCode(t, err, "AccessDenied")
	}
	f.do(t, call{method: "PUT", query: "versioning", body: []byte(
		"<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>")}).expect(t, http.StatusConflict)
	f.setLifecycle(t, expireNow(""))
	f.awaitLifecycle(t)
	f.ExpectAbsent(t, "k")
	_, err = f.Client.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: &f.Name})
	harness.ExpectCode(t, err, "BucketNotEmpty")

	f.Put(t, "k", []byte("newer"))
	f.Delete(t, "k")
	f.server.Admin(t, "gc")
	f.ExpectVersion(t, "k", *locked, []byte("locked"))
}
