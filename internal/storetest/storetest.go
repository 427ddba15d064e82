// Package storetest assembles a whole store in memory, from the real parts, for
// the tests of the layers above it.
package storetest

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onefold-s3/onefold/chunkstore"
	"github.com/onefold-s3/onefold/internal/check"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/collect"
	"github.com/onefold-s3/onefold/internal/content"
	"github.com/onefold-s3/onefold/internal/kv/memkv"
	"github.com/onefold-s3/onefold/internal/lease"
	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/objects"
	"github.com/onefold-s3/onefold/internal/volume/faulty"
	"github.com/onefold-s3/onefold/metadata"
	"github.com/onefold-s3/onefold/router"
)

// Store is one node with its metadata, under a clock that the test moves.
type Store struct {
	Objects  *objects.Service
	Metadata *metadata.Store
	Content  *content.Store
	Volume   *faulty.Volume

	t       testing.TB
	cluster node.Cluster
	clock   atomic.Int64
}

// New returns a Store whose clock stands at noon UTC on 1 January 2030. The test
// ends with the checker that operators get.
func New(t testing.TB) *Store {
	t.Helper()
	quiet := slog.New(slog.DiscardHandler)
	s := &Store{t: t, Metadata: metadata.New(memkv.New()), Volume: faulty.New(1)}
	s.clock.Store(time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC).UnixNano())

	chunks, err := chunkstore.Open(t.Context(), chunkstore.Options{Volume: s.Volume, Index: memkv.New(), Generation: 1, CacheBytes: 8 << 20, Logger: quiet})
	s.must(err)
	keeper, err := lease.Start(context.WithoutCancel(t.Context()), s.Metadata, lease.Options{Sole: true, Logger: quiet})
	s.must(err)
	s.cluster = node.Single("node", chunks)
	s.Content = content.New(content.Options{
		Metadata: s.Metadata, Lease: keeper, Router: router.New(router.Options{Cluster: s.cluster, Chunker: chunk.DefaultAlgorithm}),
	})
	s.Objects = objects.New(objects.Options{Metadata: s.Metadata, Content: s.Content, Now: s.Now, Encrypted: true})

	t.Cleanup(func() {
		s.Volume.Heal()
		report, err := check.Run(context.Background(), check.Options{Metadata: s.Metadata, Content: s.Content, Cluster: s.cluster}, nil)
		if err != nil || !report.Clean() {
			t.Errorf("check: %+v, %v", report, err)
		}
		s.must(keeper.Close())
		s.must(chunks.Close())
	})
	return s
}

func (s *Store) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// Now reads the clock.
func (s *Store) Now() time.Time { return time.Unix(0, s.clock.Load()).UTC() }

// Advance moves the clock on.
func (s *Store) Advance(d time.Duration) { s.clock.Add(int64(d)) }

// Collect frees everything that nothing refers to.
func (s *Store) Collect() {
	s.t.Helper()
	_, err := collect.Run(s.t.Context(), collect.Options{Metadata: s.Metadata, Content: s.Content, Cluster: s.cluster}, nil)
	s.must(err)
}
