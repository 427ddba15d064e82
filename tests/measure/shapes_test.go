package measure

import (
	"fmt"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/tests/harness"
)

// These benchmarks give the real binary the shapes that slow other servers down.

func versionedBucket(b *testing.B) harness.Bucket {
	bucket := harness.NewBucket(b, harness.Serve(b, harness.Options{Args: []string{"--access-log=false"}}).Client())
	bucket.SetVersioning(b, types.BucketVersioningStatusEnabled)
	return bucket
}

func inParallel(b *testing.B, count int, step func(i int) error) {
	var group errgroup.Group
	group.SetLimit(16)
	for i := range count {
		group.Go(func() error { return step(i) })
	}
	harness.Must(b, group.Wait())
}

// timed reports the mean time of a request in milliseconds.
func timed[Output any](b *testing.B, name string, times int, request func() (Output, error)) {
	start := time.Now()
	for range times {
		_, err := request()
		harness.Must(b, err)
	}
	b.ReportMetric(time.Since(start).Seconds()*1000/float64(times), name+"-ms")
}

func BenchmarkShapeManyVersions(b *testing.B) {
	ctx, bucket := b.Context(), versionedBucket(b)
	oldest := bucket.Put(b, key, []byte("first"))
	inParallel(b, 10_000, func(i int) error {
		_, err := bucket.Write(ctx, key, fmt.Append(nil, i))
		return err
	})
	timed(b, "put", 100, func() (string, error) { return bucket.Write(ctx, key, []byte("next")) })
	timed(b, "get-oldest", 100, func() ([]byte, error) { return bucket.Read(ctx, key, oldest) })
	timed(b, "list-versions", 10, func() (*s3.ListObjectVersionsOutput, error) {
		return bucket.Client.ListObjectVersions(ctx, &s3.ListObjectVersionsInput{Bucket: &bucket.Name})
	})
}

func BenchmarkShapeManyMarkers(b *testing.B) {
	ctx, bucket := b.Context(), versionedBucket(b)
	inParallel(b, 100, func(batch int) error {
		keys := make([]types.ObjectIdentifier, 1000)
		for i := range keys {
			keys[i].Key = aws.String(fmt.Sprintf("dir/%03d-%03d", batch, i))
		}
		_, err := bucket.Client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: &bucket.Name, Delete: &types.Delete{Objects: keys}})
		return err
	})
	bucket.Put(b, "dir/last", nil)
	timed(b, "list", 10, func() (*s3.ListObjectsV2Output, error) {
		return bucket.Client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: &bucket.Name, Prefix: aws.String("dir/")})
	})
	timed(b, "list-versions", 10, func() (*s3.ListObjectVersionsOutput, error) {
		return bucket.Client.ListObjectVersions(ctx, &s3.ListObjectVersionsInput{Bucket: &bucket.Name, KeyMarker: aws.String("dir/050")})
	})
}

// The parts are copies of one object, to spare the disk 50 GiB.
func BenchmarkShapeManyParts(b *testing.B) {
	ctx, bucket := b.Context(), versionedBucket(b)
	bucket.Put(b, "source", harness.Random(1, 5*mib))
	upload, err := bucket.Client.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: &bucket.Name, Key: aws.String(key)})
	harness.Must(b, err)
	parts := make([]types.CompletedPart, 10_000)
	inParallel(b, len(parts), func(i int) error {
		parts[i].PartNumber = aws.Int32(int32(i + 1))
		copied, err := bucket.Client.UploadPartCopy(ctx, &s3.UploadPartCopyInput{
			Bucket: &bucket.Name, Key: upload.Key, UploadId: upload.UploadId, PartNumber: parts[i].PartNumber, CopySource: aws.String(bucket.Name + "/source"),
		})
		if err == nil {
			parts[i].ETag = copied.CopyPartResult.ETag
		}
		return err
	})
	timed(b, "complete", 1, func() (*s3.CompleteMultipartUploadOutput, error) {
		return bucket.Client.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: &bucket.Name, Key: upload.Key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
	})
	timed(b, "head-last-part", 10, func() (*s3.HeadObjectOutput, error) {
		return bucket.Client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &bucket.Name, Key: upload.Key, PartNumber: aws.Int32(10_000)})
	})
}
