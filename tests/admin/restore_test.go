package admin_test

import (
	"slices"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

// mark returns a moment that falls between the writes before and after it.
func mark() time.Time {
	time.Sleep(5 * time.Millisecond)
	defer time.Sleep(5 * time.Millisecond)
	return time.Now().Truncate(time.Millisecond)
}

func TestPointInTimeRestore(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{})
	bucket := harness.NewBucket(t, server.Client())
	location := "s3://" + bucket.Name + "/site/"
	expectFailure(t, server.Try(t, "restore", location, "--at", "1h"), 1, "versioning")
	expectFailure(t, server.Try(t, "restore", "s3://no-such-bucket", "--at", "1h"), 1, "does not exist")
	expectFailure(t, server.Try(t, "restore", location, "--at", "2999-01-01"), 2, "future")

	bucket.SetVersioning(t, types.BucketVersioningStatusEnabled)
	good, bad := harness.Random(1, 2<<20), []byte("ransom note")
	for _, key := range []string{"site/changed", "site/deleted", "site/same", "other"} {
		bucket.Put(t, key, good)
	}
	before := mark()
	badVersion := bucket.Put(t, "site/changed", bad)
	bucket.Delete(t, "site/deleted")
	bucket.Put(t, "site/new\x1b", bad)
	bucket.Put(t, "other", bad)
	after, stored := mark(), server.Stats(t).StoredBytes
	at := before.In(time.FixedZone("", 5*3600+1800)).Format(time.RFC3339Nano)

	expectText(t, server.Admin(t, "restore", location, "--at", at, "--dry-run"),
		before.UTC().Format("2006-01-02T15:04:05"), "restore  site/changed", "restore  site/deleted", `delete   "site/new\x1b"`, "Would restore 2 objects")
	bucket.Expect(t, "site/changed", bad)

	for _, want := range [][4]int{{2, 1, 1, 3}, {0, 0, 4, 0}} {
		var report struct {
			At                           time.Time
			Restored, Deleted, Unchanged int
			Changes                      []struct{ Key string }
		}
		server.JSON(t, &report, "restore", location, "--at", at)
		if got := [4]int{report.Restored, report.Deleted, report.Unchanged, len(report.Changes)}; got != want || !report.At.Equal(before) {
			t.Errorf("report %+v, want the counts %v", report, want)
		}
	}
	if keys := bucket.Keys(t); !slices.Equal(keys, []string{"other", "site/changed", "site/deleted", "site/same"}) {
		t.Errorf("keys %q", keys)
	}
	bucket.Expect(t, "site/changed", good)
	bucket.Expect(t, "site/deleted", good)
	bucket.Expect(t, "other", bad)
	bucket.ExpectVersion(t, "site/changed", badVersion, bad)
	if now := server.Stats(t).StoredBytes; now > stored+4096 {
		t.Errorf("the restore stored %d bytes", now-stored)
	}

	server.Admin(t, "restore", location, "--at", after.Format(time.RFC3339Nano))
	bucket.Expect(t, "site/changed", bad)
	bucket.ExpectAbsent(t, "site/deleted")
}
