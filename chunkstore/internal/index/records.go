package index

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/onefold-s3/onefold/chunkstore/internal/format"
	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/kv"
	"github.com/onefold-s3/onefold/internal/node"
	"github.com/onefold-s3/onefold/internal/varint"
)

const recordKeySize = 1 + 2 + len(chunk.ID{})

func recordKey(ref node.Ref) []byte {
	key := append(make([]byte, 0, recordKeySize), recordPrefix)
	return append(binary.BigEndian.AppendUint16(key, ref.Bin), ref.ID[:]...)
}

// addRecord is called under mu.
func (x *Index) addRecord(ref node.Ref, number uint64) {
	x.dirty.records[ref] = append(x.dirty.records[ref], number)
	x.bloom.add(ref.ID[:])
}

// Record returns the numbers of all copies of a record, newest first. A crash
// can leave a copy without its chunks, so no copy ever displaces another here.
func (x *Index) Record(ctx context.Context, ref node.Ref) ([]uint64, error) {
	x.mu.RLock()
	numbers := slices.Concat(x.dirty.records[ref], x.flushing.records[ref])
	x.mu.RUnlock()
	value, err := x.get(ctx, recordKey(ref))
	if err != nil {
		return nil, err
	}
	return mergeNumbers(numbers, value)
}

// MayHoldRecord is false only if the node has no record with this ID.
func (x *Index) MayHoldRecord(id chunk.ID) bool { return x.bloom.mayHold(id[:]) }

// Records lists up to limit flushed records of a bin with IDs above after.
func (x *Index) Records(ctx context.Context, bin uint16, after chunk.ID, limit int) ([]chunk.ID, error) {
	var ids []chunk.ID
	key := recordKey(node.Ref{Bin: bin, ID: after})
	_, err := x.scan(ctx, key[:3], append(key, 0), limit, func(key, _ []byte) error {
		if len(key) != recordKeySize {
			return ErrDamaged
		}
		ids = append(ids, chunk.ID(key[3:]))
		return nil
	})
	return ids, err
}

func (x *Index) recordMutations(ctx context.Context, added map[node.Ref][]uint64) ([]kv.Mutation, error) {
	batch := make([]kv.Mutation, 0, len(added))
	err := x.view(ctx, func(r kv.Reader) error {
		for ref, numbers := range added {
			key := recordKey(ref)
			value, err := getOrNil(r, key)
			if err != nil {
				return err
			}
			if numbers, err = mergeNumbers(slices.Clone(numbers), value); err != nil {
				return err
			}
			batch = append(batch, mutation(key, appendNumbers(nil, numbers)))
		}
		return nil
	})
	return batch, err
}

// mergeNumbers adds the encoded numbers to the others, highest first.
func mergeNumbers(numbers []uint64, encoded []byte) ([]uint64, error) {
	numbers, err := parseNumbers(numbers, encoded)
	slices.Sort(numbers)
	slices.Reverse(numbers)
	return slices.Compact(numbers), err
}

// appendNumbers writes each number as two varints, its epoch and the rest,
// which is shorter than one.
func appendNumbers(b []byte, numbers []uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n>>format.EpochShift)
		b = binary.AppendUvarint(b, n&(1<<format.EpochShift-1))
	}
	return b
}

func parseNumbers(numbers []uint64, b []byte) ([]uint64, error) {
	p := varint.NewParser(b)
	for p.Len() > 0 {
		epoch := p.Uvarint()
		numbers = append(numbers, epoch<<format.EpochShift|p.Uvarint())
	}
	if p.Bad() {
		return nil, fmt.Errorf("%w: a list of numbers is malformed", ErrDamaged)
	}
	return numbers, nil
}
