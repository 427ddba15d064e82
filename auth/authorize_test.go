package auth_test

import (
	"cmp"
	"reflect"
	"strings"
	"testing"

	"github.com/onefold-s3/onefold/auth"
)

// cast returns the users of these tests. The reader has a user policy.
func cast() []auth.User {
	return []auth.User{
		{Name: "root", Root: true},
		{Name: "owner"},
		{Name: "other"},
		{Name: "reader", Policies: []*auth.Policy{must(auth.GrantPolicy(auth.ReadOnly, "*", ""))}},
		{},
	}
}

func granting(grantee, permission string) auth.ACL {
	return auth.ACL{Owner: "owner", Grants: []auth.Grant{{Grantee: grantee, Permission: permission}}}
}

func TestAuthorize(t *testing.T) {
	const all = "root owner other reader anonymous"
	denyAll := bucketPolicy(strings.Replace(allowAll, "Allow", "Deny", 1))
	public := granting(auth.AllUsers, auth.FullControl)
	for name, c := range map[string]struct {
		action  string
		bucket  auth.Bucket
		object  *auth.Object
		missing bool
		want    string
	}{
		"create":               {action: "CreateBucket", want: "root owner other reader"},
		"private read":         {action: "GetObject", want: "root owner reader"},
		"private write":        {action: "PutObject", want: "root owner"},
		"unknown action":       {action: "Frobnicate", bucket: auth.Bucket{ACL: public}, want: "root owner"},
		"public object":        {action: "GetObject", object: &auth.Object{ACL: public}, want: all},
		"another's object":     {action: "GetObject", object: &auth.Object{ACL: auth.PrivateACL("other")}, want: "root other reader"},
		"public bucket only":   {action: "GetObject", bucket: auth.Bucket{ACL: public}, want: "root owner reader"},
		"public write":         {action: "DeleteObject", bucket: auth.Bucket{ACL: public}, want: all},
		"versions need more":   {action: "DeleteObjectVersion", bucket: auth.Bucket{ACL: public}, want: "root owner"},
		"signed users":         {action: "ListBucket", bucket: auth.Bucket{ACL: granting(auth.AuthenticatedUsers, auth.Read)}, want: "root owner other reader"},
		"one grantee":          {action: "PutBucketAcl", bucket: auth.Bucket{ACL: granting("other", auth.WriteACP)}, want: "root owner other"},
		"wrong permission":     {action: "PutBucketAcl", bucket: auth.Bucket{ACL: granting("other", auth.Write)}, want: "root owner"},
		"ignored public ACL":   {action: "PutObject", bucket: auth.Bucket{ACL: public, Block: auth.PublicAccessBlock{IgnorePublicACLs: true}}, want: "root owner"},
		"ACLs off":             {action: "GetObject", bucket: auth.Bucket{Ownership: auth.BucketOwnerEnforced}, object: &auth.Object{ACL: auth.PrivateACL("other")}, want: "root owner reader"},
		"public policy":        {action: "PutObject", bucket: auth.Bucket{Policy: bucketPolicy(allowAll)}, want: all},
		"restricted policy":    {action: "PutObject", bucket: auth.Bucket{Policy: bucketPolicy(allowAll), Block: auth.PublicAccessBlock{RestrictPublicBuckets: true}}, want: "root owner"},
		"deny is final":        {action: "GetObject", bucket: auth.Bucket{Policy: denyAll}, object: &auth.Object{ACL: public}, want: ""},
		"no lock-out":          {action: "DeleteBucketPolicy", bucket: auth.Bucket{Policy: denyAll}, want: "root owner"},
		"absence is a secret":  {action: "GetObject", missing: true, want: "root owner reader"},
		"listers see absences": {action: "GetObject", missing: true, bucket: auth.Bucket{ACL: public}, want: all},
		"principal": {action: "PutObject", want: "root owner other", bucket: auth.Bucket{Policy: bucketPolicy(
			`'Effect': 'Allow', 'Principal': {'AWS': 'arn:aws:iam:::user/other'}, 'Action': 's3:put*', 'Resource': 'ARN:b/?'`)}},
		"NotPrincipal": {action: "PutObject", want: "other", bucket: auth.Bucket{Policy: bucketPolicy(allowAll,
			`'Effect': 'Deny', 'NotPrincipal': {'AWS': 'arn:aws:iam::other:root'}, 'Action': '*', 'Resource': '*'`)}},
		"NotAction": {action: "PutObject", want: "", bucket: auth.Bucket{Policy: bucketPolicy(
			`'Effect': 'Deny', 'Principal': '*', 'NotAction': 's3:Get*', 'Resource': '*'`)}},
		"NotResource": {action: "PutObject", want: "root owner", bucket: auth.Bucket{Policy: bucketPolicy(
			`'Effect': 'Allow', 'Principal': '*', 'Action': '*', 'NotResource': 'ARN:b/k'`)}},
	} {
		c.bucket.Name, c.bucket.ACL.Owner = "b", "owner"
		var allowed []string
		for _, user := range cast() {
			err := as(user, newRequest("GET", "/")).Authorize(auth.Access{
				Action: "s3:" + c.action, Bucket: &c.bucket, Key: "k", Object: c.object, Missing: c.missing,
			})
			if err == nil {
				allowed = append(allowed, cmp.Or(user.Name, "anonymous"))
			} else {
				expectCode(t, err, "AccessDenied")
			}
		}
		if got := strings.Join(allowed, " "); got != c.want {
			t.Errorf("%s: allowed %q, want %q", name, got, c.want)
		}
	}
}

func TestAUserPolicyCanDenyWhatEveryUserMay(t *testing.T) {
	deny := must(auth.ParseUserPolicy([]byte(document(`'Effect': 'Deny', 'Action': '*', 'Resource': 'ARN:*'`))))
	req := as(auth.User{Name: "bob", Policies: []*auth.Policy{deny}}, newRequest("GET", "/"))
	expectCode(t, req.Authorize(auth.Access{Action: "s3:ListAllMyBuckets"}), "AccessDenied")
	expectCode(t, req.Authorize(auth.Access{Action: "s3:CreateBucket", Bucket: &auth.Bucket{Name: "b"}}), "AccessDenied")
}

func TestNewObjectACL(t *testing.T) {
	other, owners := auth.User{Name: "other"}, auth.PrivateACL("owner")
	writer := auth.User{Name: "writer", Policies: []*auth.Policy{must(auth.GrantPolicy(auth.AppendOnly, "b", ""))}}
	const handOver = "X-Amz-Acl: bucket-owner-full-control"
	for name, c := range map[string]struct {
		user      auth.User
		ownership auth.Ownership
		header    string
		want      auth.ACL
		code      string
	}{
		"writer owns":      {other, "", "A: 1", auth.PrivateACL("other"), ""},
		"anonymous":        {auth.User{}, "", "A: 1", owners, ""},
		"root":             {auth.User{Name: "root", Root: true}, "", "A: 1", owners, ""},
		"by user policy":   {writer, "", "A: 1", owners, ""},
		"preferred":        {other, auth.BucketOwnerPreferred, handOver, owners, ""},
		"not handed":       {other, auth.BucketOwnerPreferred, "A: 1", auth.PrivateACL("other"), ""},
		"enforced":         {other, auth.BucketOwnerEnforced, handOver, owners, ""},
		"grant":            {auth.User{Name: "owner"}, "", `X-Amz-Grant-Read: id="other"`, granting("other", auth.Read), ""},
		"back door":        {writer, "", "X-Amz-Grant-Read: id=writer", auth.ACL{}, "AccessDenied"},
		"private":          {writer, "", "X-Amz-Acl: private", owners, ""},
		"enforced, no ACL": {other, auth.BucketOwnerEnforced, "A: 1", owners, ""},
		"owner's private":  {auth.User{Name: "owner"}, auth.BucketOwnerEnforced, "X-Amz-Acl: private", owners, ""},
		"other's private":  {other, auth.BucketOwnerEnforced, "X-Amz-Acl: private", auth.ACL{}, "AccessControlListNotSupported"},
		"ACLs off":         {other, auth.BucketOwnerEnforced, "X-Amz-Grant-Read: id=other", auth.ACL{}, "AccessControlListNotSupported"},
		"blocked":          {other, "", "X-Amz-Grant-Read: uri=" + auth.AllUsers, auth.ACL{}, "AccessDenied"},
		"bad canned":       {other, "", "X-Amz-Acl: public", auth.ACL{}, "InvalidArgument"},
		"bad group":        {other, "", "X-Amz-Grant-Read: uri=other", auth.ACL{}, "InvalidArgument"},
		"email":            {other, "", "X-Amz-Grant-Read: emailAddress=a@b.test", auth.ACL{}, "UnresolvableGrantByEmailAddress"},
	} {
		b := &auth.Bucket{Name: "b", ACL: owners, Ownership: c.ownership, Block: auth.PublicAccessBlock{BlockPublicACLs: true}}
		got, err := as(c.user, newRequest("PUT", "/b/k", c.header)).NewObjectACL(b, "k")
		if code(err) != c.code || err == nil && !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v and %v", name, got, err)
		}
	}
}

func TestCheckOwnership(t *testing.T) {
	shared, private := auth.Bucket{ACL: granting("other", auth.Read)}, auth.Bucket{ACL: auth.PrivateACL("owner")}
	expectCode(t, shared.CheckOwnership(auth.BucketOwnerEnforced), "InvalidBucketAclWithObjectOwnership")
	expectCode(t, shared.CheckOwnership(auth.BucketOwnerPreferred), "")
	expectCode(t, private.CheckOwnership(auth.BucketOwnerEnforced), "")
	expectCode(t, private.CheckOwnership("Mine"), "InvalidArgument")
}
