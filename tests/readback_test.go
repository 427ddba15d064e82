package tests

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

// anySize returns a size up to most, as likely to be tiny as large.
func anySize(random *rand.Rand, most int) int {
	return random.IntN(1 + most>>random.IntN(20))
}

// anyBytes strings together all that the write path treats specially: new and
// repeated data, zeros, short periods, and tar archives that are cut anywhere.
func anyBytes(random *rand.Rand, size int) []byte {
	data := make([]byte, 0, size)
	for len(data) < size {
		length := 1 + anySize(random, 3*harness.MiB)
		var run []byte
		switch random.IntN(6) {
		case 0:
			run = harness.Random(random.Uint64N(8), length)
		case 1:
			run = harness.Text(random.Uint64N(8), length)
		case 2:
			run = make([]byte, length)
		case 3:
			period := harness.Random(random.Uint64(), 1+random.IntN(600))
			run = slices.Repeat(period, 1+length/len(period))
		case 4:
			run = harness.Tar(1, 1+length/(20*harness.KiB), random.IntN(40))
			run = run[random.IntN(2)*random.IntN(len(run)):]
		default:
			run = data[random.IntN(len(data)+1):]
		}
		data = append(data, run[:min(len(run), length, size-len(data))]...)
	}
	return data
}

// putAnyHow stores an object of any size, whole or in any parts that S3 allows.
func (f fixture) putAnyHow(t *testing.T, random *rand.Rand, key string) []byte {
	t.Helper()
	var sizes []int
	for range random.IntN(3) * random.IntN(2) {
		sizes = append(sizes, minPart+anySize(random, harness.MiB))
	}
	sizes = append(sizes, anySize(random, 8*harness.MiB))
	total := 0
	for _, size := range sizes {
		total += size
	}
	data := anyBytes(random, total)
	if len(sizes) == 1 && random.IntN(3) > 0 {
		f.Put(t, key, data)
		return data
	}
	var parts [][]byte
	for rest := data; len(parts) < len(sizes); rest = rest[sizes[len(parts)-1]:] {
		parts = append(parts, rest[:sizes[len(parts)]])
	}
	f.PutParts(t, key, parts...)
	return data
}

func anyRange(random *rand.Rand, size int) (first, last int) {
	first = random.IntN(size)
	return first, first + anySize(random, size-first-1)
}

// copyRange makes an object of a range of another, with UploadPartCopy.
func (f fixture) copyRange(t *testing.T, from, to string, first, last int) {
	t.Helper()
	upload := f.UploadParts(t, s3.CreateMultipartUploadInput{Key: &to})
	part := get(f.Client.UploadPartCopy(t.Context(), &s3.UploadPartCopyInput{
		Bucket: &f.Name, Key: &to, UploadId: upload.UploadId, PartNumber: aws.Int32(1),
		CopySource: f.copySource(from), CopySourceRange: aws.String(fmt.Sprintf("bytes=%d-%d", first, last)),
	}))(t)
	upload.MultipartUpload.Parts = []types.CompletedPart{{PartNumber: aws.Int32(1), ETag: part.CopyPartResult.ETag}}
	get(f.Client.CompleteMultipartUpload(t.Context(), upload))(t)
}

func (f fixture) expectAnyRange(t *testing.T, random *rand.Rand, key string, data []byte) {
	t.Helper()
	f.Expect(t, key, data)
	for range min(len(data), 8) {
		first, last := anyRange(random, len(data))
		spec := fmt.Sprintf("Range: bytes=%d-%d", first, last)
		got := f.do(t, call{method: "GET", key: key, headers: []string{spec}}).expect(t, http.StatusPartialContent)
		harness.ExpectBytes(t, key+" "+spec, got.body, data[first:last+1])
	}
}

// ONEFOLD_TEST_SEEDS sets how many stores this test fills.
func TestAnyBytesInAnyPartsReadBackInAnyRange(t *testing.T) {
	t.Parallel()
	variants := []harness.Options{
		{Args: []string{"--chunker", "gear"}},
		{Args: []string{"--chunker", "rabin"}, TLS: true, Encrypt: true},
	}
	seeds, _ := strconv.Atoi(os.Getenv("ONEFOLD_TEST_SEEDS"))
	for seed := range max(seeds, len(variants)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f, random := start(t, variants[seed%len(variants)]), rand.New(harness.Stream(uint64(seed)))
			model := map[string][]byte{}
			for i := range 14 {
				key := fmt.Sprint("key", i%10)
				data := f.putAnyHow(t, random, key)
				f.expectAnyRange(t, random, key, data)
				if model[key] = data; len(data) > minPart {
					first, last := anyRange(random, len(data))
					f.copyRange(t, key, key+" cut", first, last)
					model[key+" cut"] = data[first : last+1]
				}
			}
			f.server.Admin(t, "gc")
			f.server.Restart(t)
			for _, key := range f.Keys(t) {
				f.expectAnyRange(t, random, key, model[key])
				delete(model, key)
			}
			if len(model) > 0 {
				t.Errorf("%d objects are not listed", len(model))
			}
		})
	}
}
