package format

import (
	"encoding/binary"

	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/varint"
)

// Record is the content of a super-chunk, as its node keeps it.
//
//	record:  super-chunk ID (32) | run count | runs | literal bytes
//	run:     length << 2 + kind, and for chunks: count | first - last end
//
// Kinds are 0 for chunks, 1 for zeros and 2 for literals. "Last end" is the
// number after the previous run of chunks. The segment's version covers this.
type Record struct {
	ID   chunk.ID
	Runs []Run
	// Literals is the bytes of all literal runs, end to end.
	Literals []byte
}

// Run is a stretch of a super-chunk.
type Run struct {
	Kind   chunk.Kind
	Length int
	// First and Count are the consecutive chunk numbers of a run of chunks.
	First uint64
	Count int
}

// AppendRecord encodes s, whose piece i, if it is a chunk, has numbers[i].
func AppendRecord(b []byte, s *chunk.Super, numbers []uint64) []byte {
	runs := make([]Run, 0, min(len(s.Pieces), 512))
	for i := range s.Pieces {
		p := &s.Pieces[i]
		if n := len(runs) - 1; n >= 0 && p.Kind == chunk.Data && runs[n].Kind == chunk.Data && runs[n].First+uint64(runs[n].Count) == numbers[i] {
			runs[n].Length += p.Length
			runs[n].Count++
		} else {
			runs = append(runs, Run{Kind: p.Kind, Length: p.Length, First: numbers[i], Count: 1})
		}
	}
	b = binary.AppendUvarint(append(b, s.ID[:]...), uint64(len(runs)))
	var end uint64
	for _, r := range runs {
		b = binary.AppendUvarint(b, uint64(r.Length)<<2|uint64(r.Kind))
		if r.Kind == chunk.Data {
			b = varint.AppendDelta(binary.AppendUvarint(b, uint64(r.Count)), r.First, end)
			end = r.First + uint64(r.Count)
		}
	}
	for _, p := range s.Pieces {
		if p.Kind == chunk.Literal {
			b = append(b, s.Bytes(p)...)
		}
	}
	return b
}

// ParseRecord decodes b, which the record's Literals then share.
func ParseRecord(b []byte) (*Record, error) {
	var r Record
	p := varint.NewParser(b)
	p.Fill(r.ID[:])
	count := p.Int(p.Len())
	r.Runs = make([]Run, 0, min(count, 1024))
	var end uint64
	total, literals := 0, 0
	for ; count > 0 && !p.Bad(); count-- {
		tag := p.Int(chunk.MaxSuperSize<<2 | 3)
		run := Run{Kind: chunk.Kind(tag & 3), Length: tag >> 2}
		switch run.Kind {
		case chunk.Data:
			run.Count = p.Int(run.Length)
			run.First = p.Delta(end)
			if end = run.First + uint64(run.Count); end <= run.First {
				p.Fail()
			}
		case chunk.Literal:
			literals += run.Length
		case chunk.Zeros:
		default:
			p.Fail()
		}
		if total += run.Length; run.Length == 0 || total > chunk.MaxSuperSize {
			p.Fail()
		}
		r.Runs = append(r.Runs, run)
	}
	if p.Bad() || p.Len() != literals {
		return nil, damaged("a record is malformed")
	}
	r.Literals = p.Rest()
	return &r, nil
}

// Size is the length of the super-chunk's content.
func (r *Record) Size() int {
	size := 0
	for _, run := range r.Runs {
		size += run.Length
	}
	return size
}
