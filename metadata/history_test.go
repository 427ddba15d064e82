package metadata

import (
	"slices"
	"testing"
	"time"

	"github.com/onefold-s3/onefold/internal/kv/memkv"
)

func TestSizeHistoryKeepsOnlyChanges(t *testing.T) {
	store := New(memkv.New())
	at := func(second, size int64) SizeSample {
		return SizeSample{time.Unix(1_700_000_000+second, 0), size, size / 2, size / 4}
	}
	for _, sample := range []SizeSample{at(0, 0), at(10, 1<<50), at(20, 1<<50), at(5, 7), at(30, 400), at(30, 800)} {
		if err := store.RecordSize(t.Context(), sample); err != nil {
			t.Fatal(err)
		}
	}
	got, err := store.SizeHistory(t.Context())
	if want := []SizeSample{at(0, 0), at(10, 1<<50), at(30, 800)}; err != nil || !slices.Equal(got, want) {
		t.Fatalf("history = %v, %v; want %v", got, err, want)
	}
}

func TestSizeHistoryStaysSmallAndCoversItsWholeSpan(t *testing.T) {
	end := time.Unix(2_000_000_000, 0)
	const span = 10 * 365 * 24 * time.Hour
	var samples []SizeSample
	for age := span; age > 0; age -= max(age/500, time.Second) {
		samples = thinHistory(append(samples, SizeSample{Time: end.Add(-age), LogicalBytes: int64(age)}))
	}
	if len(samples) >= 800 {
		t.Errorf("ten years take %d samples", len(samples))
	}
	before := end.Add(-span)
	for _, sample := range samples {
		if gap := sample.Time.Sub(before); gap > end.Sub(before)/12+2*time.Second {
			t.Fatalf("no sample for %v, at an age of %v", gap, end.Sub(before))
		}
		before = sample.Time
	}
}
