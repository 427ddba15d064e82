package erasure

import (
	"strings"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
	vt "github.com/onefold-s3/onefold/internal/volume/volumetest"
)

// FuzzShard replaces one shard of a 2+1 file with any name and content. The
// file's own name must still read right, and nothing may panic or run away.
func FuzzShard(f *testing.F) {
	data := vt.Bytes(1, 3000)
	own := shardName{layout: layout{id: 5, geometry: geometry{data: 2, parity: 1}}}
	f.Add(own.path("other"), own.header(0))
	f.Add("other.5-1-4000000000000-1-0-0-0.shard1", make([]byte, rowOffset(2)+sealSize))
	f.Add("other.5-7fffffff.gone1", []byte{})
	f.Fuzz(func(t *testing.T, path string, content []byte) {
		if name, s, ok := parseShardName(path); ok && s.path(name) != path {
			t.Fatalf("%q parses as %q", path, s.path(name))
		}
		parseLabel(content)
		r := newRig(t, 3, 1)
		vt.Write(t, r.open(), "file", data)
		victim := r.shard(0).Name
		vt.Must(t, r.disk(0).Remove(t.Context(), victim))
		vt.Write(t, r.disk(0), victim, content)
		if volume.CheckName(path) == nil && !strings.HasPrefix(path, "file.") && !isNewerFormat(path) {
			vt.Write(t, r.disk(1), path, content)
		}
		v := r.open()
		vt.Expect(t, v, "file", 0, data)
		for _, name := range vt.Names(t, v, "") {
			// Errors are what a shard of random bytes deserves.
			_ = readError(t, v, name, 1)
			_, _ = v.Inspect(t.Context(), name, mend)
		}
		vt.Expect(t, v, "file", 0, data)
	})
}
