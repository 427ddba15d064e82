package index

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/varint"
)

const (
	pageShift = 8
	pageSlots = 1 << pageShift
	// pageBytes is the memory of a typical page.
	pageBytes = 4 << 10
)

// page holds the locations of consecutive numbers. Once shared, it never
// changes: an update replaces it.
type page struct {
	regions []format.Region
	slots   [pageSlots]slot
}

// slot is empty if its length is zero.
type slot struct {
	offset, length uint32
	region, bin    uint16
}

func pageKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{pagePrefix}, number)
}

func (p *page) at(i uint64) Location {
	s := p.slots[i%pageSlots]
	if s.length == 0 {
		return Location{}
	}
	return Location{Region: &p.regions[s.region], Offset: s.offset, Length: s.length, Bin: s.bin}
}

func (p *page) set(i uint64, l Location) {
	region := len(p.regions) - 1
	if region < 0 || p.regions[region] != *l.Region {
		if region = slices.Index(p.regions, *l.Region); region < 0 {
			region, p.regions = len(p.regions), append(p.regions, *l.Region)
		}
	}
	p.slots[i%pageSlots] = slot{offset: l.Offset, length: l.Length, region: uint16(region), bin: l.Bin}
}

// filter returns a copy with the slots that keep accepts, and their regions.
func (p *page) filter(keep func(i uint64) bool) *page {
	next := &page{}
	for i := range uint64(pageSlots) {
		if l := p.at(i); l.Found() && keep(i) {
			next.set(i, l)
		}
	}
	return next
}

// clone returns a copy to be changed. It sheds regions that items have left
// only once they pile up, since that costs a pass over the slots.
func (p *page) clone() *page {
	if len(p.regions) > pageSlots {
		return p.filter(func(uint64) bool { return true })
	}
	return &page{regions: slices.Clone(p.regions), slots: p.slots}
}

// encode returns nil for a page without items.
//
//	page:    XXH3 of the rest (8) | region count | regions | 256 slots
//	region:  container, offset, sequence: each less that of the last region |
//	         offset - segment | stored size | raw size | flags | checksum (8)
//	slot:    length << 1 + jump; on a jump: region | offset | bin
//
// Without a jump, an item follows the last one in its region and bin.
func (p *page) encode() []byte {
	p = p.filter(func(uint64) bool { return true })
	if len(p.regions) == 0 {
		return nil
	}
	b := binary.AppendUvarint(make([]byte, 8, 1280), uint64(len(p.regions)))
	var last format.Region
	for _, r := range p.regions {
		b = varint.AppendDelta(b, uint64(r.Container), uint64(last.Container))
		b = varint.AppendDelta(b, uint64(r.Offset), uint64(last.End()))
		b = varint.AppendDelta(b, r.Sequence, last.Sequence)
		for _, v := range [...]uint64{uint64(r.Offset - r.Segment), uint64(r.Stored), uint64(r.Raw), uint64(r.Flags)} {
			b = binary.AppendUvarint(b, v)
		}
		b, last = binary.LittleEndian.AppendUint64(b, r.Sum), r
	}
	var next slot
	for _, s := range p.slots {
		if next.length = s.length; s.length == 0 || s == next {
			b = binary.AppendUvarint(b, uint64(s.length)<<1)
		} else {
			for _, v := range [...]uint32{s.length<<1 | 1, uint32(s.region), s.offset, uint32(s.bin)} {
				b = binary.AppendUvarint(b, uint64(v))
			}
			next = s
		}
		next.offset += s.length
	}
	binary.LittleEndian.PutUint64(b, xxh3.Hash(b[8:]))
	return b
}

func decodePage(b []byte) (*page, error) {
	p := &page{}
	if b == nil {
		return p, nil
	}
	in := varint.NewParser(b)
	if sum := in.Uint64(); in.Bad() || sum != xxh3.Hash(b[8:]) {
		return nil, fmt.Errorf("%w: a page of the location map has the wrong checksum", ErrDamaged)
	}
	var r format.Region
	for n := in.Int(pageSlots); n > 0; n-- {
		r.Container = format.ContainerID(in.Delta(uint64(r.Container)))
		r.Offset = int64(in.Delta(uint64(r.End())))
		r.Sequence = in.Delta(r.Sequence)
		r.Segment = r.Offset - int64(in.Uvarint())
		r.Stored, r.Raw = uint32(in.Int(2*format.MaxRegionSize)), uint32(in.Int(format.MaxRegionSize))
		r.Flags, r.Sum = format.Flags(in.Uvarint()), in.Uint64()
		p.regions = append(p.regions, r)
	}
	var next slot
	fits := true
	for i := range p.slots {
		tag := in.Int(format.MaxRegionSize<<1 | 1)
		if tag&1 != 0 {
			next = slot{region: uint16(in.Int(pageSlots)), offset: uint32(in.Int(format.MaxRegionSize)), bin: uint16(in.Int(node.Bins - 1))}
		}
		if next.length = uint32(tag >> 1); next.length > 0 {
			p.slots[i] = next
			next.offset += next.length
			fits = fits && int(next.region) < len(p.regions) && next.offset <= p.regions[next.region].Raw
		}
	}
	if in.Bad() || !fits {
		return nil, fmt.Errorf("%w: a page of the location map is malformed", ErrDamaged)
	}
	return p, nil
}
