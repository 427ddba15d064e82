package erasure

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/onefold-s3/onefold/internal/volume"
)

// indexSet has a bit for each shard index.
type indexSet uint32

func (s indexSet) has(index int) bool { return s&(1<<index) != 0 }
func (s indexSet) count() int         { return bits.OnesCount32(uint32(s)) }

// stripe is consecutive rows of one layout, as far as they have been read.
type stripe struct {
	volume *Volume
	layout layout
	first  int64
	// cells holds, for each index, the cells of all rows, or nil.
	cells [][]byte
	// good holds, for each row, the indexes whose cells were verified.
	good []indexSet
	// unreached are the indexes of shards that failed with a passing fault.
	unreached indexSet
	fault     error
}

func (v *Volume) newStripe(l layout, first, rows int64) *stripe {
	return &stripe{volume: v, layout: l, first: first, cells: make([][]byte, l.width()), good: make([]indexSet, rows)}
}

func (s *stripe) release() { s.volume.buffers.put(s.cells...) }

// fetched is one shard's share of a stripe.
type fetched struct {
	shard shard
	cells []byte
	// valid says for each row whether its cell was there, with the right checksum.
	valid []bool
	// fault is a passing fault. Loss shows only in valid.
	fault error
}

func (f fetched) isHurt() bool { return f.fault == nil && slices.Contains(f.valid, false) }

// fetch reads and verifies one shard's cells. It does not change the stripe, so
// it may be abandoned.
func (s *stripe) fetch(ctx context.Context, name string, from shard, m Member) fetched {
	f := fetched{shard: from, valid: make([]bool, len(s.good))}
	rows := min(int64(len(f.valid)), from.rows()-s.first)
	if rows <= 0 {
		return f
	}
	f.cells = s.volume.buffers.get(int64(len(f.valid)))
	err := s.volume.call(ctx, m, func(ctx context.Context) error {
		return m.Volume.ReadAt(ctx, from.path(name), f.cells[:rows*cellSize], rowOffset(s.first))
	})
	if err != nil {
		// The buffer is dropped: a call that timed out may still write to it.
		if f.cells = nil; !isLoss(err) {
			f.fault = err
		}
		return f
	}
	salt := from.salt(from.index)
	for row := range rows {
		f.valid[row] = salt.verify(s.first+row, f.cells[row*cellSize:])
	}
	return f
}

// add takes in the valid cells of f, and its buffer.
func (s *stripe) add(f fetched) {
	index := f.shard.index
	if f.fault != nil {
		s.unreached, s.fault = s.unreached|1<<index, f.fault
	}
	first := s.cells[index] == nil
	if first {
		s.cells[index] = f.cells
	} else {
		defer s.volume.buffers.put(f.cells)
	}
	for row, valid := range f.valid {
		if !valid {
			continue
		}
		s.good[row] |= 1 << index
		if !first {
			copy(s.cells[index][row*cellSize:][:cellSize], f.cells[row*cellSize:])
		}
	}
}

func (s *stripe) suffices(indexes indexSet) bool { return indexes.count() >= s.layout.data }

func (s *stripe) isDecodable() bool {
	return !slices.ContainsFunc(s.good, func(good indexSet) bool { return !s.suffices(good) })
}

// verdict explains why the stripe cannot be decoded, given how many more shards
// may be on members that did not list theirs. It is nil if it can be.
func (s *stripe) verdict(name string, unseen int) error {
	var err error
	for row, good := range s.good {
		switch {
		case s.suffices(good):
		case (good|s.unreached).count()+unseen < s.layout.data:
			return fmt.Errorf("%s at byte %d has %d sound shards and needs %d: %w",
				name, (s.first+int64(row))*s.layout.rowData(), good.count(), s.layout.data, volume.ErrDamaged)
		case err == nil:
			err = errors.Join(fmt.Errorf("%w: too few shards of %s are in reach", volume.ErrUnavailable, name), s.fault)
		}
	}
	return err
}

// decode computes the wanted cells that are missing, in the rows that have
// enough others. It leaves their checksums unset.
func (s *stripe) decode(wanted indexSet) error {
	for start, end := 0, 0; start < len(s.good); start = end {
		good := s.good[start]
		for end < len(s.good) && s.good[end] == good {
			end++
		}
		if wanted&^good != 0 && s.suffices(good) {
			if err := s.decodeRun(start, end, good, wanted); err != nil {
				return err
			}
		}
	}
	return nil
}

// decodeRun decodes rows that lack the same cells.
func (s *stripe) decodeRun(start, end int, good, wanted indexSet) error {
	codec, err := s.volume.codec(s.layout.geometry)
	if err != nil {
		return err
	}
	run := make([][]byte, len(s.cells))
	for i := range run {
		// An empty slice with room is decoded in place.
		switch {
		case good.has(i):
			run[i] = s.cells[i][start*cellSize : end*cellSize]
		case wanted.has(i) || i < s.layout.data:
			run[i] = s.buffer(i)[start*cellSize : start*cellSize : end*cellSize]
		}
	}
	if wanted>>s.layout.data == 0 {
		return codec.ReconstructData(run)
	}
	return codec.Reconstruct(run)
}

// buffer returns the cells of an index, making room for them if none were read.
func (s *stripe) buffer(index int) []byte {
	if s.cells[index] == nil {
		s.cells[index] = s.volume.buffers.get(int64(len(s.good)))
	}
	return s.cells[index]
}

// copyOut fills p with the file's bytes from off on.
func (s *stripe) copyOut(p []byte, off int64) {
	off -= s.first * s.layout.rowData()
	row, index, skip := int(off/s.layout.rowData()), int(off%s.layout.rowData()/cellData), int(off%cellData)
	for len(p) > 0 {
		p = p[copy(p, s.cells[index][row*cellSize:][skip:cellData]):]
		if skip, index = 0, index+1; index == s.layout.data {
			row, index = row+1, 0
		}
	}
}
