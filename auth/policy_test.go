package auth_test

import (
	"crypto/tls"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/onefold-s3/onefold/auth"
)

// document makes a policy of statements that are written with ' for ".
func document(statements ...string) string {
	text := `{"Version": "2012-10-17", "Statement": [{` + strings.Join(statements, "}, {") + `}]}`
	return strings.NewReplacer("'", `"`, "`", "'", "ARN:", "arn:aws:s3:::").Replace(text)
}

func bucketPolicy(statements ...string) *auth.Policy {
	return must(auth.ParseBucketPolicy([]byte(document(statements...)), "b"))
}

const allowAll = `'Effect': 'Allow', 'Principal': '*', 'Action': 's3:*', 'Resource': '*'`

// as returns r as if user had sent it.
func as(user auth.User, r *http.Request) *auth.Request {
	req := must(verifierAt(nil, exampleTime()).Verify(r, must(auth.ParseTarget(r, nil))))
	req.User = user
	return req
}

func TestConditions(t *testing.T) {
	r := newRequest("GET", "/b?prefix=home/bob/&max-keys=10", "Referer: https://a.example/page",
		"X-Amz-Copy-Source: /b/se%63ret", "X-Amz-Object-Lock-Retain-Until-Date: 2013-06-03T00:00:00Z")
	r.RemoteAddr, r.TLS = "[::ffff:192.0.2.7]:1234", &tls.ConnectionState{Version: tls.VersionTLS13}
	for condition, want := range map[string]bool{
		`'StringEquals': {'aws:username': ['al', 'bob']}`:                        true,
		`'StringEquals': {'AWS:UserName': 'b*'}`:                                 false,
		`'StringEquals': {'aws:username': 'bob', 's3:prefix': 'x'}`:              false,
		`'StringEquals': {'s3:x-amz-acl': 'private'}`:                            false,
		`'StringEqualsIfExists': {'s3:x-amz-acl': 'private'}`:                    true,
		`'StringEqualsIfExists': {'aws:username': 'al'}`:                         false,
		`'StringNotEquals': {'aws:username': ['al', 'bob']}`:                     false,
		`'StringNotEquals': {'s3:x-amz-acl': 'private'}`:                         true,
		`'StringEqualsIgnoreCase': {'aws:username': 'BOB'}`:                      true,
		`'StringLike': {'aws:Referer': 'https://?.example/*'}`:                   true,
		`'StringLike': {'s3:prefix': 'home/${aws:username}/*'}`:                  true,
		`'StringLike': {'s3:prefix': '${s3:x-amz-acl}*'}`:                        false,
		"'StringLike': {'s3:prefix': '${s3:x-amz-acl, `home`}*'}":                true,
		`'StringLike': {'s3:prefix': 'home/${*}'}`:                               false,
		`'StringNotLike': {'s3:prefix': '*/*o*/'}`:                               false,
		`'StringEquals': {'s3:x-amz-copy-source': '/b/secret'}`:                  true,
		`'ArnLike': {'aws:PrincipalArn': 'arn:aws:iam::*:user/bob'}`:             true,
		`'NumericLessThanEquals': {'s3:max-keys': 10}`:                           true,
		`'NumericLessThan': {'s3:max-keys': '10'}`:                               false,
		`'NumericNotEquals': {'s3:max-keys': 10}`:                                false,
		`'NumericGreaterThan': {'s3:TlsVersion': 1.2}`:                           true,
		`'NumericEquals': {'s3:object-lock-remaining-retention-days': 10}`:       true,
		`'DateGreaterThan': {'aws:CurrentTime': '2013-05-24T01:00:00+02:00'}`:    true,
		`'DateLessThan': {'aws:EpochTime': '2013-05-24'}`:                        false,
		`'Bool': {'aws:SecureTransport': true}`:                                  true,
		`'Bool': {'aws:SecureTransport': 'false'}`:                               false,
		`'IpAddress': {'aws:SourceIp': ['2001:db8::/32', '192.0.2.0/24']}`:       true,
		`'NotIpAddress': {'aws:SourceIp': '192.0.2.7'}`:                          false,
		`'Null': {'s3:x-amz-acl': 'true'}`:                                       true,
		`'Null': {'s3:prefix': 'true'}`:                                          false,
		`'StringEquals': {'s3:ExistingObjectTag/Kind': 'old'}`:                   true,
		`'StringEquals': {'s3:RequestObjectTag/a': '2'}`:                         false,
		`'ForAllValues:StringEquals': {'s3:RequestObjectTagKeys': ['a', 'b']}`:   true,
		`'ForAllValues:StringEquals': {'s3:RequestObjectTagKeys': 'a'}`:          false,
		`'ForAllValues:StringEquals': {'s3:x-amz-acl': 'a'}`:                     true,
		`'ForAnyValue:StringEquals': {'s3:RequestObjectTagKeys': 'a'}`:           true,
		`'ForAnyValue:StringNotEquals': {'s3:RequestObjectTagKeys': 'a'}`:        true,
		`'ForAnyValue:StringNotEquals': {'s3:RequestObjectTagKeys': ['a', 'b']}`: false,
		`'ForAnyValue:StringNotEquals': {'s3:x-amz-acl': 'a'}`:                   false,
	} {
		err := as(auth.User{Name: "bob"}, r).Authorize(auth.Access{
			Action: "s3:ListBucket",
			Bucket: &auth.Bucket{Name: "b", Policy: bucketPolicy(allowAll + `, 'Condition': {` + condition + `}`)},
			Object: &auth.Object{Tags: map[string]string{"Kind": "old"}},
			Tags:   map[string]string{"a": "1", "b": "2"},
		})
		if (err == nil) != want {
			t.Errorf("%s: got %v, want it to be %v", condition, err, want)
		}
	}
}

func TestPoliciesThatCannotBeEvaluatedAreRefused(t *testing.T) {
	with := func(old, replacement string) string { return document(strings.Replace(allowAll, old, replacement, 1)) }
	condition := func(text string) string { return document(allowAll + `, 'Condition': {` + text + `}`) }
	for _, c := range []struct{ text, hint string }{
		{"", "not valid JSON"},
		{"{\n\"Statement\": [],\n}", "line 3"},
		{"{\n\"Id\": \"\xe9\"}", "line 2 is not UTF-8"},
		{`[]`, "JSON object"},
		{`{"Statement": null}`, "at least one Statement"},
		{`{"Version": "2024-01-01"}`, "2012-10-17"},
		{`{"Id": "` + strings.Repeat("x", 21<<10) + `"}`, "20 KiB"},
		{document(allowAll + `, 'Effect': 'Deny'`), "twice"},
		{document(allowAll + `, 'Conditions': {}`), `"Conditions"`},
		{document(allowAll + `, 'NotAction': 's3:*'`), "either Action or NotAction"},
		{with("Allow", "allow"), "Effect"},
		{with("'Principal': '*',", ""), "Principal"},
		{with("Principal", "NotPrincipal"), "only with Deny"},
		{with("'*'", "{'Service': 'logging.s3.amazonaws.com'}"), `"Service"`},
		{with("'*'", "{'AWS': 'arn:aws:iam::1:role/r'}"), "role/r"},
		{with("'*'", "{'AWS': ''}"), "principal"},
		{with("s3:*", "s3:GetObjcet"), "not an S3 action"},
		{with("'s3:*'", "[]"), "empty"},
		{with("'Resource': '*'", "'Resource': 'b/*'"), "arn:aws:s3:::BUCKET"},
		{with("'Resource': '*'", "'Resource': 'ARN:other/*'"), "not in the bucket"},
		{with("'Resource': '*'", "'Resource': 'ARN:b/${jwt:sub}'"), "variable"},
		{condition(`'StringMatches': {'s3:prefix': 'a'}`), "StringMatches"},
		{condition(`'StringEquals': {'aws:SourceVpc': 'a'}`), "aws:SourceVpc"},
		{condition(`'IpAddress': {'aws:SourceIp': '10.0.0/8'}`), "IP address"},
		{condition(`'NumericEquals': {'s3:max-keys': '1,000'}`), "number"},
		{condition(`'DateEquals': {'aws:CurrentTime': '01/02/2030'}`), "date"},
		{condition(`'DateEquals': {'aws:CurrentTime': '20300102'}`), "date"},
		{condition(`'Bool': {'aws:SecureTransport': 'yes'}`), "true or false"},
	} {
		_, err := auth.ParseBucketPolicy([]byte(c.text), "b")
		if code(err) != "MalformedPolicy" || !strings.Contains(err.Error(), c.hint) {
			t.Errorf("%.200s: got %v, want a hint of %q", c.text, err, c.hint)
		}
	}
	_, err := auth.ParseUserPolicy([]byte(document(allowAll)))
	expectCode(t, err, "MalformedPolicy")
}

func TestPolicyFilesInOtherEncodings(t *testing.T) {
	want := document(allowAll+`, 'Sid': 'café'`) + "\r\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		if p, err := auth.ParseBucketPolicy(must(e.NewEncoder().Bytes([]byte(want))), "b"); err != nil || p.String() != want {
			t.Errorf("%v: got %v and %v", e, p, err)
		}
	}
}

func TestPublicPolicies(t *testing.T) {
	for statement, want := range map[string]bool{
		allowAll: true,
		strings.Replace(allowAll, "Allow", "Deny", 1):                                   false,
		strings.Replace(allowAll, "'*'", "{'AWS': 'bob'}", 1):                           false,
		allowAll + `, 'Condition': {'IpAddress': {'aws:SourceIp': '10.0.0.0/8'}}`:       false,
		allowAll + `, 'Condition': {'IpAddress': {'aws:SourceIp': '0.0.0.0/1'}}`:        true,
		allowAll + `, 'Condition': {'NotIpAddress': {'aws:SourceIp': '10.0.0.0/8'}}`:    true,
		allowAll + `, 'Condition': {'StringEquals': {'aws:username': 'bob'}}`:           false,
		allowAll + `, 'Condition': {'StringEqualsIfExists': {'aws:username': 'bob'}}`:   true,
		allowAll + `, 'Condition': {'StringLike': {'aws:username': ['bob', '*']}}`:      true,
		allowAll + `, 'Condition': {'StringEquals': {'aws:Referer': 'https://a.test'}}`: true,
	} {
		b := auth.Bucket{Policy: bucketPolicy(statement), Block: auth.PublicAccessBlock{BlockPublicPolicy: true}}
		if b.IsPublic() != want || (b.CheckPolicy(b.Policy) != nil) != want {
			t.Errorf("%s: want public to be %v", statement, want)
		}
	}
}

func TestGrantPolicy(t *testing.T) {
	b := &auth.Bucket{Name: "b", ACL: auth.PrivateACL("owner")}
	const prefix = "a*${x}/"
	for level, want := range map[string]string{
		auth.ReadOnly:   "ListBucket GetObject GetObjectVersion",
		auth.AppendOnly: "ListBucket GetObject GetObjectVersion PutObject AbortMultipartUpload",
		auth.ReadWrite:  "ListBucket GetObject GetObjectVersion PutObject AbortMultipartUpload DeleteObject DeleteObjectVersion",
	} {
		req := as(auth.User{Name: "bob", Policies: []*auth.Policy{must(auth.GrantPolicy(level, "b", prefix))}}, newRequest("GET", "/"))
		allowed := func(b *auth.Bucket, key string) string {
			var actions []string
			for action := range strings.FieldsSeq(`ListBucket GetObject GetObjectVersion PutObject AbortMultipartUpload DeleteObject
				DeleteObjectVersion PutObjectAcl BypassGovernanceRetention PutLifecycleConfiguration PutBucketVersioning DeleteBucket`) {
				if req.Authorize(auth.Access{Action: "s3:" + action, Bucket: b, Key: key}) == nil {
					actions = append(actions, action)
				}
			}
			return strings.Join(actions, " ")
		}
		if got := allowed(b, prefix+"k"); got != want {
			t.Errorf("%s allows %s", level, got)
		}
		if got := allowed(b, "ab${x}/k") + allowed(b, "") + allowed(&auth.Bucket{Name: "b2"}, prefix+"k"); got != "" {
			t.Errorf("%s allows %s outside its prefix", level, got)
		}
	}
	for _, bad := range [][3]string{{"all", "b", ""}, {auth.ReadOnly, "", ""}, {auth.ReadOnly, "b*", ""}, {auth.ReadOnly, "*", "p/"}} {
		_, err := auth.GrantPolicy(bad[0], bad[1], bad[2])
		expectCode(t, err, "InvalidArgument")
	}
}
