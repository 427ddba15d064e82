package gateway

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"testing"
)

// sink is a client that takes any answer at once.
type sink struct {
	header http.Header
	status int
}

func (s *sink) Header() http.Header         { return s.header }
func (s *sink) WriteHeader(status int)      { s.status = status }
func (s *sink) Write(p []byte) (int, error) { return len(p), nil }

// BenchmarkRequest measures the server's share of a request, on a store in memory.
func BenchmarkRequest(b *testing.B) {
	s := newServer(b, Options{})
	small := bytes.Repeat([]byte("4KiB"), 1024)
	for i := range maxPage {
		s.ok(fmt.Sprintf("PUT /bkt/folder/%06d", i), string(small))
	}
	for _, c := range []struct {
		name, line string
		body       []byte
	}{
		{"put", "PUT /bkt/folder/000000", small},
		{"get", "GET /bkt/folder/000000", nil},
		{"list", "GET /bkt?list-type=2", nil},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := s.request(root, c.line, string(c.body))
			b.ReportAllocs()
			for b.Loop() {
				r.Body = io.NopCloser(bytes.NewReader(c.body))
				w := &sink{header: http.Header{}}
				if s.handler.ServeHTTP(w, r); w.status != http.StatusOK {
					b.Fatal(w.status)
				}
			}
		})
	}
}
