package measure

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/onefold-s3/onefold/tests/harness"
)

type benchReport struct {
	Loads []struct {
		Name                  string
		Items, Bytes, Retries int64
	}
}

func benchArgs(endpoint string, more ...string) []string {
	return append([]string{"bench", "--endpoint", endpoint, "--size", "300KiB", "--count", "3", "--small-count", "20"}, more...)
}

func expectNoBuckets(t *testing.T, server *harness.Server) {
	t.Helper()
	answer, err := server.Client().ListBuckets(t.Context(), nil)
	harness.Must(t, err)
	if len(answer.Buckets) > 0 {
		t.Errorf("the bucket %s is left", *answer.Buckets[0].Name)
	}
}

func TestBenchRunsEveryLoadAndCleansUp(t *testing.T) {
	t.Parallel()
	server, corpus := harness.Serve(t, harness.Options{}), t.TempDir()
	harness.WriteFile(t, filepath.Join(corpus, "1"), harness.Random(1, 100))
	harness.WriteFile(t, filepath.Join(corpus, "2"), harness.Random(1, 6*harness.MiB))
	var report benchReport
	server.JSON(t, &report, benchArgs(server.URL, "--corpus", corpus, "--part-size", "5MiB", "--small-count", "1001")...)
	const large, small = 3 * 300 * harness.KiB, 1001 * 4 * harness.KiB
	want := map[string][2]int64{
		"put-new": {3, large}, "put-repeat": {3, large}, "get": {3, large},
		"put-small": {1001, small}, "get-small": {1001, small}, "list": {1001, 0},
		"put-versions": {2, 6 * harness.MiB}, "get-newest": {1, 6 * harness.MiB},
	}
	for _, load := range report.Loads {
		if [2]int64{load.Items, load.Bytes} == want[load.Name] {
			delete(want, load.Name)
		}
	}
	if len(want) > 0 {
		t.Errorf("got %+v, which lacks %v", report, want)
	}
	expectNoBuckets(t, server)
}

func TestBenchKeepsOnRequestAndSparesOtherKeys(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{})
	bucket := harness.NewBucket(t, server.Client())
	bucket.Put(t, "mine", []byte("precious"))
	server.Admin(t, benchArgs(server.URL, "--bucket", bucket.Name, "--name", "one", "--loads", "get", "--keep")...)
	if keys := bucket.Keys(t); len(keys) != 4 {
		t.Fatalf("got %q", keys)
	}
	bucket.Put(t, "onefold-bench-one/large/0000000000", harness.Random(1, 300*harness.KiB))
	got := server.Try(t, benchArgs(server.URL, "--bucket", bucket.Name, "--name", "one", "--loads", "get")...)
	if got.Code != 1 || !strings.Contains(got.Stderr, "wrong bytes") {
		t.Errorf("got %+v", got)
	}
	if keys := bucket.Keys(t); len(keys) != 1 || keys[0] != "mine" {
		t.Errorf("got %q", keys)
	}
}

func TestBenchRetriesSlowDown(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{})
	target, err := url.Parse(server.URL)
	harness.Must(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	var puts atomic.Int64
	busy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.Method == http.MethodPut && len(body) > 0 && puts.Add(1) <= 5 {
			http.Error(w, "<Error><Code>SlowDown</Code></Error>", http.StatusServiceUnavailable)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	}))
	defer busy.Close()
	var report benchReport
	server.JSON(t, &report, benchArgs(busy.URL, "--loads", "put-new,get")...)
	if len(report.Loads) != 2 || report.Loads[0].Retries != 5 || report.Loads[1].Retries != 0 {
		t.Errorf("got %+v", report)
	}
	expectNoBuckets(t, server)
}

func TestBenchRefusesWrongUsage(t *testing.T) {
	t.Parallel()
	server := harness.New(t, harness.Options{})
	for want, args := range map[string][]string{
		"missing --endpoint": {"bench"},
		"write a URL":        benchArgs(server.Addr),
		"the loads are":      benchArgs(server.URL, "--loads", "putt"),
		"needs --corpus":     benchArgs(server.URL, "--loads", "get-newest"),
		"at least 1":         benchArgs(server.URL, "--concurrency", "0"),
		"lower-case":         benchArgs(server.URL, "--name", "a/b"),
	} {
		if got := server.Try(t, args...); got.Code != 2 || !strings.Contains(got.Stderr, want) {
			t.Errorf("%q: got %+v", args, got)
		}
	}
}
