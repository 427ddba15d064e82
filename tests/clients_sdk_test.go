package tests

import (
	"bytes"
	"context"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/onefold-s3/onefold/tests/harness"
)

func TestGoSDK(t *testing.T) {
	overHTTPAndTLS(t, func(t *testing.T, f fixture) {
		data, parts := harness.Random(1, 300_000), unequalParts(2)
		var algorithms []string
		for _, algorithm := range []types.ChecksumAlgorithm{"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"} {
			algorithms = append(algorithms, string(algorithm))
			get(f.Client.PutObject(t.Context(), &s3.PutObjectInput{
				Bucket: &f.Name, Key: aws.String(string(algorithm)), Body: bytes.NewReader(data), ChecksumAlgorithm: algorithm,
				ContentType: aws.String("image/png"), Metadata: map[string]string{"colour": "Blue"},
			}))(t)
		}
		f.PutParts(t, "parts", parts...)
		f.server.Restart(t)

		expectKeys(t, f.Keys(t), append(slices.Clone(algorithms), "parts"))
		f.Expect(t, "parts", slices.Concat(parts...))
		for _, key := range algorithms {
			// The SDK compares the checksum as the body is read.
			out := get(f.Client.GetObject(t.Context(), &s3.GetObjectInput{Bucket: &f.Name, Key: &key, ChecksumMode: types.ChecksumModeEnabled}))(t)
			harness.ExpectBytes(t, key, get(io.ReadAll(out.Body))(t), data)
			harness.Must(t, out.Body.Close())
			validated, _ := s3.GetChecksumValidationMetadata(out.ResultMetadata)
			if *out.ContentType != "image/png" || out.Metadata["colour"] != "Blue" || !slices.Equal(validated.AlgorithmsUsed, []string{key}) {
				t.Errorf("%s: got %+v, validated by %v", key, out, validated)
			}
		}
	})
}

func TestVirtualHostAddressing(t *testing.T) {
	f := start(t, harness.Options{Args: []string{"--domain", "s3.test"}})
	// Every name leads to the server, as a wildcard DNS record would arrange.
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("tcp", f.server.Addr)
	}}
	defer transport.CloseIdleConnections()
	virtual := f.Via(f.server.Client(func(o *s3.Options) {
		o.BaseEndpoint, o.UsePathStyle, o.HTTPClient = aws.String("http://s3.test:9000"), false, &http.Client{Transport: transport}
	}))
	virtual.Put(t, "a/b c", []byte("data"))
	f.Expect(t, "a/b c", []byte("data"))
	expectKeys(t, virtual.Keys(t), []string{"a/b c"})
}

func TestBrowserFormUpload(t *testing.T) {
	f := start(t, harness.Options{})
	form := get(s3.NewPresignClient(f.Client).PresignPostObject(t.Context(), &s3.PutObjectInput{Bucket: &f.Name, Key: aws.String("k")},
		func(o *s3.PresignPostOptions) { o.Conditions = []any{[]any{"content-length-range", 1, 10}} }))(t)
	post := func(file string) answer {
		var body bytes.Buffer
		w := multipart.NewWriter(&body)
		for name, value := range form.Values {
			harness.Must(t, w.WriteField(name, value))
		}
		harness.Must(t, w.WriteField("file", file))
		harness.Must(t, w.Close())
		return read(t, get(f.server.HTTP.Post(form.URL, w.FormDataContentType(), &body))(t))
	}
	post("data").expect(t, http.StatusNoContent)
	post(strings.Repeat("x", 11)).expectError(t, http.StatusBadRequest, "EntityTooLarge")
	f.Expect(t, "k", []byte("data"))
}
