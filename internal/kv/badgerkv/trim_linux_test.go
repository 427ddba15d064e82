package badgerkv

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestTrimReleasesPagesAndKeepsTheirContent(t *testing.T) {
	dir, table := filled(t, Options{Index: true})
	table, err := filepath.EvalSymlinks(table)
	must(t, err)
	s := open(t, dir, Options{Index: true})
	resident := func() string {
		mappings, err := os.ReadFile("/proc/self/smaps")
		must(t, err)
		return string(regexp.MustCompile(`(?s)` + regexp.QuoteMeta(table) + `\n.*?Rss:\s+(\d+)`).FindSubmatch(mappings)[1])
	}
	for range 2 {
		if n := count(t, s); n != 1000 || resident() == "0" {
			t.Fatalf("a scan found %d entries and left %s KiB resident", n, resident())
		}
		if s.trim(); resident() != "0" {
			t.Errorf("%s KiB are still resident", resident())
		}
	}
}
