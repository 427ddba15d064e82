package tests

import (
	"net/http"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/text/encoding/unicode"

	"github.com/onefold-s3/onefold/tests/harness"
)

func TestGrantsOnAPrefix(t *testing.T) {
	f, data := start(t, harness.Options{}), []byte("data")
	f.Put(t, "private", data)
	for level, want := range map[string]struct{ write, remove string }{
		"read-only": {"AccessDenied", "AccessDenied"}, "append-only": {"", "AccessDenied"}, "read-write": {"", ""},
	} {
		f.Put(t, "team/k", data)
		user := f.Via(f.server.ClientFor(f.grantee(t, level, level, "team/")))
		user.Expect(t, "team/k", data)
		user.ExpectAbsent(t, "team/absent")
		get(user.Client.HeadBucket(t.Context(), &s3.HeadBucketInput{Bucket: &f.Name}))(t)
		get(user.Client.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: &f.Name, Prefix: aws.String("team/")}))(t)
		_, writeErr := user.Write(t.Context(), "team/new", data)
		_, removeErr := user.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &f.Name, Key: aws.String("team/k")})
		if harness.ErrorCode(writeErr) != want.write || harness.ErrorCode(removeErr) != want.remove {
			t.Errorf("%s: writing gave %v, and deleting %v", level, writeErr, removeErr)
		}
		_, err := user.Read(t.Context(), "private", "")
		harness.ExpectCode(t, err, "AccessDenied")
		_, err = user.Client.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: &f.Name, Key: aws.String("absent")})
		harness.ExpectCode(t, err, "Forbidden")
		_, err = user.Client.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: &f.Name})
		harness.ExpectCode(t, err, "AccessDenied")

		f.server.Admin(t, "user", "remove", level)
		_, err = user.Read(t.Context(), "team/k", "")
		harness.ExpectCode(t, err, "InvalidAccessKeyId")
	}
}

func TestAPolicySavedOnWindowsOpensOnePrefix(t *testing.T) {
	f, data := start(t, harness.Options{}), []byte("data")
	f.Put(t, "café/k", data)
	f.Put(t, "private", data)
	policy := `{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Principal": "*",` + "\r\n" +
		`"Action": "s3:GetObject", "Resource": "arn:aws:s3:::` + f.Name + `/café/*"}}`
	file := get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(policy)))(t)
	f.do(t, call{method: "PUT", query: "policy", body: file}).expect(t, http.StatusNoContent)
	f.server.Restart(t)
	harness.ExpectBytes(t, "the policy", f.do(t, call{method: "GET", query: "policy"}).body, []byte(policy))
	anonymous := f.Via(f.server.ClientFor(harness.Keys{}))
	anonymous.Expect(t, "café/k", data)
	_, err := anonymous.Read(t.Context(), "private", "")
	harness.ExpectCode(t, err, "AccessDenied")
}
