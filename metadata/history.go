package metadata

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/onefold-s3/onefold/internal/kv"
)

// The history is one value, under the key "H":
//
//	version (1 byte) | sample | sample | ...
//	sample: Unix seconds | logical | unique | stored
//
// Each field is a signed varint: its difference from the sample before.
const (
	historyKey     = "H"
	historyVersion = 1
	// maxSamples keeps the value under 100 KB whatever the clocks do.
	maxSamples = 2000
)

// SizeSample is the size of the store from one moment until the next sample.
type SizeSample struct {
	Time time.Time
	// LogicalBytes is what clients stored, UniqueBytes what dedup left of it,
	// and StoredBytes what compression left of that.
	LogicalBytes, UniqueBytes, StoredBytes int64
}

// SizeHistory returns the samples, oldest first.
func (s *Store) SizeHistory(ctx context.Context) (samples []SizeSample, err error) {
	err = s.db.View(ctx, func(r kv.Reader) error {
		samples, err = readHistory(r)
		return err
	})
	return samples, err
}

// RecordSize adds a sample to the history, unless that has the same sizes at
// its end or ends later. Any number of processes may therefore call it. Older
// samples are thinned, so the history stays small for ever.
func (s *Store) RecordSize(ctx context.Context, sample SizeSample) error {
	sample.Time = time.Unix(sample.Time.Unix(), 0)
	return s.db.Update(ctx, func(tx kv.Txn) error {
		samples, err := readHistory(tx)
		if err != nil {
			return err
		}
		if len(samples) > 0 {
			last := samples[len(samples)-1]
			late := last.Time.After(sample.Time)
			if last.Time = sample.Time; last == sample || late {
				return nil
			}
		}
		tx.Set([]byte(historyKey), encodeHistory(thinHistory(append(samples, sample))))
		return nil
	})
}

// thinHistory keeps the last sample of each slot of time. A slot lasts a power
// of two of seconds, 1/64 to 1/32 of its age, so slots only ever merge, and ten
// years take under 800 samples.
func thinHistory(samples []SizeSample) []SizeSample {
	now := samples[len(samples)-1].Time.Unix()
	kept := samples[:0]
	for i, sample := range samples {
		at, slot := sample.Time.Unix(), int64(1)
		for slot*64 < now-at {
			slot *= 2
		}
		if i+1 == len(samples) || samples[i+1].Time.Unix()/slot != at/slot {
			kept = append(kept, sample)
		}
	}
	return kept[max(0, len(kept)-maxSamples):]
}

func encodeHistory(samples []SizeSample) []byte {
	value := []byte{historyVersion}
	var before [4]int64
	for _, sample := range samples {
		fields := [4]int64{sample.Time.Unix(), sample.LogicalBytes, sample.UniqueBytes, sample.StoredBytes}
		for i, field := range fields {
			value = binary.AppendVarint(value, field-before[i])
		}
		before = fields
	}
	return value
}

func readHistory(r kv.Reader) ([]SizeSample, error) {
	value, err := r.Get([]byte(historyKey))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if len(value) == 0 || value[0] != historyVersion {
		return nil, fmt.Errorf("the history of sizes is not in format %d", historyVersion)
	}
	var samples []SizeSample
	var fields [4]int64
	for value = value[1:]; len(value) > 0; {
		for i := range fields {
			difference, n := binary.Varint(value)
			if n <= 0 {
				return nil, errors.New("the history of sizes is cut short")
			}
			fields[i] += difference
			value = value[n:]
		}
		samples = append(samples, SizeSample{time.Unix(fields[0], 0), fields[1], fields[2], fields[3]})
	}
	return samples, nil
}
