package chunkstore

import (
	"context"
	"errors"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/chunkstore/internal/index"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/node"
)

// Read implements node.Data.
func (s *Store) Read(ctx context.Context, req *node.ReadRequest) error {
	return s.despiteMoves(ctx, func() error {
		err := s.readTogether(ctx, req)
		if !isDamage(err) {
			return err
		}
		// Another copy of a record may have other copies of the chunks.
		cursor := s.index.Cursor()
		for _, extent := range req.Extents {
			err := s.eachCopy(ctx, cursor, extent.Ref, func(record *format.Record) error {
				return s.readExtent(ctx, cursor, record, extent)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// despiteMoves runs a read again if it missed something that may have moved
// under it. Reads take no locks against the jobs that move data.
func (s *Store) despiteMoves(ctx context.Context, read func() error) error {
	for caughtUp := false; ; {
		moves := s.moves.Load()
		err := s.noteIndexDamage(ctx, read())
		switch {
		case !isDamage(err) && !errors.Is(err, node.ErrNoRecord):
			return err
		case s.readOnly && !caughtUp:
			if err := s.follow(ctx); err != nil {
				return err
			}
			caughtUp = true
		case s.moves.Load() == moves:
			return err
		}
	}
}

// follow brings a read-only store up to date with what the owner has done.
func (s *Store) follow(ctx context.Context) error {
	if !s.readOnly {
		return nil
	}
	return s.rescan(ctx)
}

func (s *Store) readTogether(ctx context.Context, req *node.ReadRequest) error {
	cursor := s.index.Cursor()
	var wants []want
	var records map[node.Ref]*format.Record
	if len(req.Extents) > 1 {
		records = map[node.Ref]*format.Record{}
	}
	for _, extent := range req.Extents {
		add := func(record *format.Record) (err error) {
			if wants, err = plan(ctx, cursor, wants, record, extent); err == nil && records != nil {
				records[extent.Ref] = record
			}
			return err
		}
		var err error
		if record := records[extent.Ref]; record != nil {
			err = add(record)
		} else {
			err = s.eachCopy(ctx, cursor, extent.Ref, add)
		}
		if err != nil {
			return err
		}
	}
	if req.Prefetch {
		s.prefetch(ctx, wants)
	}
	return s.fetch(ctx, wants)
}

func (s *Store) readExtent(ctx context.Context, cursor *index.Cursor, record *format.Record, extent node.Extent) error {
	wants, err := plan(ctx, cursor, nil, record, extent)
	if err != nil {
		return err
	}
	return s.fetch(ctx, wants)
}

// plan fills in an extent's literals and zeros, and adds wants for its chunks.
func plan(ctx context.Context, cursor *index.Cursor, wants []want, record *format.Record, extent node.Extent) ([]want, error) {
	if extent.Length != len(extent.Into) {
		return wants, errBadRequest
	}
	planned := wants
	err := walk(ctx, cursor, record, extent.Slice, func(p *part) error {
		into := extent.Into[p.offset : p.offset+p.length]
		switch p.kind {
		case chunk.Literal:
			copy(into, p.literal)
		case chunk.Zeros:
			clear(into)
		case chunk.Data:
			planned = addWant(planned, len(wants), want{region: p.at.Region, offset: p.at.Offset + uint32(p.skip), into: into})
		}
		return nil
	})
	if err != nil {
		return wants, err
	}
	return planned, nil
}

// addWant extends the last want if it can, but none of the first keep.
func addWant(wants []want, keep int, w want) []want {
	if n := len(wants) - 1; n >= keep {
		last := &wants[n]
		if placeOf(last.region) == placeOf(w.region) && last.offset+uint32(len(last.into)) == w.offset && adjoins(last.into, w.into) {
			last.into = last.into[:len(last.into)+len(w.into)]
			return wants
		}
	}
	return append(wants, w)
}

// prefetch caches the fingerprints of the segments that a read touches, for the
// write that is expected to follow. It is a hint, so it cannot fail.
func (s *Store) prefetch(ctx context.Context, wants []want) {
	seen := map[place]bool{}
	for _, w := range wants {
		if key := (place{w.region.Container, w.region.Segment}); !seen[key] {
			seen[key] = true
			t, _ := s.fingerprints(ctx, w.region)
			for number, fp := range t {
				s.index.CacheOne(fp, number)
			}
		}
	}
}
