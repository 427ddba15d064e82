package chunkstore

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/volume"
)

// Fence implements node.Mover.
func (s *Store) Fence(ctx context.Context, version uint64) error {
	s.gate.Lock()
	s.tableVersion = max(s.tableVersion, version)
	s.gate.Unlock()
	s.settle(ctx, false)
	return s.follow(ctx)
}

// Records implements node.Mover.
func (s *Store) Records(ctx context.Context, bin uint16, after chunk.ID, limit int) ([]chunk.ID, error) {
	if err := s.index.Flush(volume.WithReserve(ctx)); err != nil {
		return nil, err
	}
	return s.index.Records(ctx, bin, after, limit)
}

// Export implements node.Mover.
func (s *Store) Export(ctx context.Context, ref node.Ref, data bool) (super *chunk.Super, err error) {
	err = s.despiteMoves(ctx, func() error {
		cursor := s.index.Cursor()
		return s.eachCopy(ctx, cursor, ref, func(record *format.Record) error {
			super = &chunk.Super{ID: ref.ID, Content: make([]byte, record.Size())}
			err := walk(ctx, cursor, record, wholeOf(ref), func(p *part) error {
				piece := chunk.Piece{Kind: p.kind, Offset: p.offset, Length: p.length}
				copy(super.Bytes(piece), p.literal)
				if p.kind == chunk.Data {
					names, err := s.fingerprints(ctx, p.at.Region)
					if err != nil {
						return err
					}
					piece.Fingerprint = names[p.number]
				}
				super.Pieces = append(super.Pieces, piece)
				return nil
			})
			if err != nil || !data {
				return err
			}
			return s.readExtent(ctx, cursor, record, node.Extent{Slice: node.Slice{Ref: ref, Length: len(super.Content)}, Into: super.Content})
		})
	})
	if err != nil {
		return nil, err
	}
	return super, nil
}

// BinUsage implements node.Mover.
func (s *Store) BinUsage(ctx context.Context) ([]node.BinUsage, error) {
	if err := s.index.Flush(volume.WithReserve(ctx)); err != nil {
		return nil, err
	}
	var needs [node.Bins]*roaring64.Bitmap
	seen, shared := roaring64.New(), roaring64.New()
	for bin := range needs {
		numbers, err := s.binNumbers(ctx, uint16(bin))
		if err != nil {
			return nil, err
		}
		shared.Or(roaring64.And(seen, numbers))
		seen.Or(numbers)
		needs[bin] = numbers
	}
	var usage []node.BinUsage
	for bin, numbers := range needs {
		if numbers.IsEmpty() {
			continue
		}
		u, cursor := node.BinUsage{Bin: uint16(bin)}, s.index.Cursor()
		for it := numbers.Iterator(); it.HasNext(); {
			number := it.Next()
			at, err := cursor.Locate(ctx, number)
			if err != nil {
				return nil, err
			}
			if !at.Found() {
				continue
			}
			const tableBytes = 36
			if u.Bytes += at.StoredBytes() + tableBytes; !shared.Contains(number) {
				u.ExclusiveBytes += at.StoredBytes() + tableBytes
			}
		}
		usage = append(usage, u)
	}
	return usage, nil
}

// binNumbers returns the numbers of a bin's records and of their chunks.
func (s *Store) binNumbers(ctx context.Context, bin uint16) (*roaring64.Bitmap, error) {
	numbers := roaring64.New()
	for after := (chunk.ID{}); ; {
		ids, err := s.index.Records(ctx, bin, after, 1024)
		if err != nil || len(ids) == 0 {
			numbers.RunOptimize()
			return numbers, err
		}
		cursor := s.index.Cursor()
		for _, after = range ids {
			copies, err := s.index.Record(ctx, node.Ref{Bin: bin, ID: after})
			if err != nil {
				return nil, err
			}
			for _, number := range copies {
				numbers.Add(number)
				if record, err := s.readRecord(ctx, cursor, number, after); err == nil {
					addChunks(numbers, record)
				} else if !isDamage(err) {
					return nil, err
				}
			}
		}
	}
}

func addChunks(numbers *roaring64.Bitmap, record *format.Record) {
	for _, run := range record.Runs {
		if run.Kind == chunk.Data {
			numbers.AddRange(run.First, run.First+uint64(run.Count))
		}
	}
}
