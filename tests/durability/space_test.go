package durability

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/iotest"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/onefold-s3/onefold/tests/harness"
)

func TestDeletingEverythingGivesTheSpaceBack(t *testing.T) {
	t.Parallel()
	for name, disks := range map[string][]string{"folder": nil, "disks": newDisks(t, 6)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := harness.Serve(t, harness.Options{Args: byHand(diskFlags(disks)...)})
			s := newStock(t, server)
			s.fill(t, 1)
			s.put(t, "overwritten", harness.Random(2, 4*mib))
			s.put(t, "overwritten", harness.Random(3, 4*mib))
			upload := s.UploadParts(t, s3.CreateMultipartUploadInput{Key: aws.String("aborted")}, harness.Random(4, 5*mib))
			_, err := s.Client.AbortMultipartUpload(t.Context(), &s3.AbortMultipartUploadInput{Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId})
			harness.Must(t, err)
			breakOffUpload(t, server, s.Name)
			server.Stop(t)
			before := harness.DiskBytes(t, append(disks, server.Dir)...)

			server.Start(t)
			s.deleteAll(t)
			server.Admin(t, "gc")
			server.Stop(t)
			after := harness.DiskBytes(t, append(disks, server.Dir)...)
			t.Logf("%d of %d bytes remain", after, before)
			if after*20 > before {
				t.Fail()
			}
		})
	}
}

// breakOffUpload sends half of an object.
func breakOffUpload(t *testing.T, server *harness.Server, bucket string) {
	signed, err := s3.NewPresignClient(server.Client()).PresignPutObject(t.Context(), &s3.PutObjectInput{Bucket: &bucket, Key: aws.String("broken")})
	harness.Must(t, err)
	body := io.MultiReader(io.LimitReader(harness.Stream(5), 8*mib), iotest.ErrReader(io.ErrClosedPipe))
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, signed.URL, body)
	harness.Must(t, err)
	request.ContentLength = 16 * mib
	if response, err := server.HTTP.Do(request); err == nil {
		t.Fatalf("half an upload got %s", response.Status)
	}
}

func TestDeletingOldVersionsLeavesLittleBehind(t *testing.T) {
	t.Parallel()
	const newest = 8
	var sizes []int64
	for _, oldest := range []int{1, newest} {
		server := harness.Serve(t, harness.Options{Args: byHand()})
		s := newStock(t, server)
		for version := oldest; version <= newest; version++ {
			s.put(t, fmt.Sprint(version), harness.Tar(1, 300, version))
		}
		for version := oldest; version < newest; version++ {
			s.Delete(t, fmt.Sprint(version))
			delete(s.objects, fmt.Sprint(version))
		}
		server.Admin(t, "gc")
		s.verify(t)
		server.Stop(t)
		sizes = append(sizes, harness.DiskBytes(t, server.Dir))
	}
	if float64(sizes[0]) > 1.25*float64(sizes[1]) {
		t.Fatalf("%d bytes remain, against %d in a store that only held the newest", sizes[0], sizes[1])
	}
}
