package admin_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/onefold-s3/onefold/tests/harness"
)

func issued(t *testing.T, server *harness.Server, args ...string) harness.Keys {
	t.Helper()
	var keys struct {
		Access string `json:"access_key"`
		Secret string `json:"secret_key"`
	}
	server.JSON(t, &keys, args...)
	return harness.Keys(keys)
}

func TestKeysComeAndGo(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{})
	expectText(t, server.Admin(t, "user", "list"), "no users")
	first := issued(t, server, "user", "add", "alice")
	bucket := harness.NewBucket(t, server.ClientFor(first))
	bucket.Put(t, "key", []byte("data"))
	expect := func(keys harness.Keys, code string) {
		t.Helper()
		if _, err := bucket.Via(server.ClientFor(keys)).Read(t.Context(), "key", ""); harness.ErrorCode(err) != code {
			t.Errorf("%s: got %v, want %q", keys.Access, err, code)
		}
	}

	second := issued(t, server, "user", "rotate", "alice", "--keep-old")
	expect(first, "")
	expect(second, "")
	listing := server.Admin(t, "user", "list") + server.Admin(t, "user", "list", "--json")
	expectText(t, listing, first.Access, second.Access)
	if strings.Contains(listing+server.Output(), first.Secret) {
		t.Error("a secret was listed or logged")
	}
	server.Admin(t, "user", "remove", "alice", first.Access)
	expect(first, "InvalidAccessKeyId")
	third := issued(t, server, "user", "rotate", "alice")
	expect(second, "InvalidAccessKeyId")
	expect(third, "")

	expectFailure(t, server.Try(t, "user", "add", "alice"), 1, "exists already")
	expectFailure(t, server.Try(t, "user", "add", "bob", "--access-key", harness.RootKeys().Access, "--secret-key", "long-enough"), 1, "root's")
	expectFailure(t, server.Try(t, "user", "add", "bob", "--access-key", "bobkey", "--secret-key", "short"), 2, "8 to 128")
	server.Admin(t, "user", "remove", "alice")
	expect(third, "InvalidAccessKeyId")
	expectFailure(t, server.Try(t, "user", "remove", "alice"), 1, "does not exist")
	bucket.Via(server.Client()).Expect(t, "key", []byte("data"))
}

func TestGrantsAndPolicies(t *testing.T) {
	t.Parallel()
	server := harness.Serve(t, harness.Options{})
	owned := harness.NewBucket(t, server.Client())
	owned.Put(t, "in/old", nil)
	owned.Put(t, "out", nil)
	bob := owned.Via(server.ClientFor(server.AddUser(t, "bob")))
	location := "s3://" + owned.Name + "/in/"
	expect := func(want string) {
		t.Helper()
		_, read := bob.Read(t.Context(), "in/old", "")
		_, write := bob.Write(t.Context(), "in/new", nil)
		_, remove := bob.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &bob.Name, Key: aws.String("in/new")})
		_, outside := bob.Read(t.Context(), "out", "")
		got := []byte("rwdo")
		for i, err := range []error{read, write, remove, outside} {
			if err != nil {
				harness.ExpectCode(t, err, "AccessDenied")
				got[i] = '-'
			}
		}
		if string(got) != want {
			t.Errorf("bob may %s, want %s", got, want)
		}
	}
	for level, want := range map[string]string{"read-only": "r---", "append-only": "rw--", "read-write": "rwd-"} {
		expectText(t, server.Admin(t, "user", "grant", "bob", level, location), level+" "+location)
		expect(want)
	}
	server.Admin(t, "user", "revoke", "bob", location)
	expect("----")
	expectFailure(t, server.Try(t, "user", "grant", "bob", "read-only", "s3://no-such-bucket"), 1, "does not exist")

	policy := `{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::*/out"}]}`
	file := harness.WriteFile(t, filepath.Join(t.TempDir(), "policy.json"), []byte("\xef\xbb\xbf"+policy+"\r\n"))
	server.Admin(t, "user", "policy", "bob", file)
	expect("---o")
	for _, bad := range []string{"", strings.Replace(policy, "Effect", "Efect", 1), strings.Replace(policy, "out", "caf\xe9", 1)} {
		harness.WriteFile(t, file, []byte(bad))
		expectFailure(t, server.Try(t, "user", "policy", "bob", file), 1, "policy.json")
	}
	expectText(t, server.Admin(t, "user", "policy", "bob"), "s3:GetObject")
	server.Admin(t, "user", "policy", "bob", "--remove")
	expect("----")
}
