package tests

import (
	"crypto/md5"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/onefold-s3/onefold/tests/harness"
)

const minPart = 5 * harness.MiB

// unequalParts returns parts that are cheap to store, since they overlap.
func unequalParts(count int) [][]byte {
	data := harness.Random(1, minPart+2000*count)
	parts := make([][]byte, count)
	for i := range parts {
		parts[i] = data[i*7:][:minPart+i*1001]
	}
	parts[count-1] = data[:1234]
	return parts
}

func multipartETag(parts [][]byte) string {
	var sums []byte
	for _, part := range parts {
		sum := md5.Sum(part)
		sums = append(sums, sum[:]...)
	}
	return fmt.Sprintf(`"%x-%d"`, md5.Sum(sums), len(parts))
}

func TestCompletingTwiceMakesOneVersion(t *testing.T) {
	f := start(t, harness.Options{})
	f.SetVersioning(t, types.BucketVersioningStatusEnabled)
	parts := unequalParts(2)
	request := f.UploadParts(t, s3.CreateMultipartUploadInput{Key: aws.String("k")}, parts...)
	complete := func() error {
		out, err := f.Client.CompleteMultipartUpload(t.Context(), new(*request))
		if err == nil && *out.ETag != multipartETag(parts) {
			return fmt.Errorf("the ETag is %s", *out.ETag)
		}
		return err
	}
	var racers errgroup.Group
	for range 8 {
		racers.Go(complete)
	}
	harness.Must(t, racers.Wait())
	harness.Must(t, complete())
	if versions := f.versions(t, "k"); len(versions) != 1 {
		t.Errorf("the versions are %v", versions)
	}
	f.server.Admin(t, "gc")
	f.Expect(t, "k", slices.Concat(parts...))
}

func TestManyUnequalParts(t *testing.T) {
	f := start(t, harness.Options{})
	parts := unequalParts(11)
	if etag := *f.PutParts(t, "k", parts...).ETag; etag != multipartETag(parts) {
		t.Errorf("the ETag is %s, want %s", etag, multipartETag(parts))
	}
	whole := slices.Concat(parts...)
	f.Expect(t, "k", whole)
	for _, number := range []int{2, 10, 11} {
		got := f.do(t, call{method: "GET", key: "k", query: fmt.Sprint("partNumber=", number)}).expect(t, http.StatusPartialContent)
		harness.ExpectBytes(t, fmt.Sprint("part ", number), got.body, parts[number-1])
		first := 0
		for _, earlier := range parts[:number-1] {
			first += len(earlier)
		}
		got.expectHeader(t, "Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, first+len(got.body)-1, len(whole)))
		got.expectHeader(t, "X-Amz-Mp-Parts-Count", "11")
	}
}

func TestChecksumsOfMultipartObjects(t *testing.T) {
	f := start(t, harness.Options{TLS: true})
	parts := unequalParts(2)
	for kind, names := range map[types.ChecksumType][]string{
		types.ChecksumTypeComposite:  {"crc32", "sha256"},
		types.ChecksumTypeFullObject: {"crc32c", "crc64nvme"},
	} {
		for _, algorithm := range names {
			want := checksum(algorithm, slices.Concat(parts...))
			if kind == types.ChecksumTypeComposite {
				want = checksum(algorithm, slices.Concat(digest(algorithm, parts[0]), digest(algorithm, parts[1]))) + "-2"
			}
			get(f.Client.CompleteMultipartUpload(t.Context(), f.UploadParts(t, s3.CreateMultipartUploadInput{
				Key: &algorithm, ChecksumType: kind, ChecksumAlgorithm: types.ChecksumAlgorithm(strings.ToUpper(algorithm)),
			}, parts...)))(t)
			const mode = "X-Amz-Checksum-Mode: ENABLED"
			head := f.do(t, call{method: "HEAD", key: algorithm, headers: []string{mode}})
			head.expectHeader(t, "X-Amz-Checksum-"+algorithm, want)
			head.expectHeader(t, "X-Amz-Checksum-Type", string(kind))
			ranged := f.do(t, call{method: "GET", key: algorithm, headers: []string{mode, "Range: bytes=0-9"}})
			ranged.expect(t, http.StatusPartialContent).expectHeader(t, "X-Amz-Checksum-"+algorithm, "")
		}
	}
}

func TestCopiesOutliveTheirSource(t *testing.T) {
	f := start(t, harness.Options{})
	source, data := f.another(t), harness.Random(1, 3*harness.MiB)
	source.Put(t, "k", data)
	get(f.Client.CopyObject(t.Context(), &s3.CopyObjectInput{
		Bucket: &source.Name, Key: aws.String("k"), CopySource: source.copySource("k"),
		MetadataDirective: types.MetadataDirectiveReplace, Metadata: map[string]string{"new": "yes"},
	}))(t)
	f.server.Admin(t, "gc")
	source.Expect(t, "k", data)

	get(f.Client.CopyObject(t.Context(), &s3.CopyObjectInput{Bucket: &f.Name, Key: aws.String("copy"), CopySource: source.copySource("k")}))(t)
	source.Delete(t, "k")
	get(f.Client.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: &source.Name}))(t)
	f.server.Admin(t, "gc")
	f.server.Restart(t)
	f.Expect(t, "copy", data)
	f.do(t, call{method: "HEAD", key: "copy"}).expectHeader(t, "X-Amz-Meta-New", "yes")
}
