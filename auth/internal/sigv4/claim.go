// Package sigv4 parses and checks AWS Signature Version 4, as S3 uses it.
package sigv4

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// Algorithm names the signature in headers, queries and forms.
	Algorithm = "AWS4-HMAC-SHA256"
	// TimeFormat is the layout of x-amz-date.
	TimeFormat = "20060102T150405Z"
	// EmptyHash is the SHA-256 of no bytes.
	EmptyHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

	dayFormat   = "20060102"
	scopeSuffix = "/s3/aws4_request"
)

// Claim is what a request says about its signature.
type Claim struct {
	AccessKey string
	Time      time.Time

	scope         string // DAY/REGION/s3/aws4_request
	signedHeaders string
	signature     string // hex
	presigned     bool
}

// ParseHeader parses what follows the algorithm in an Authorization header.
func ParseHeader(fields string, signed time.Time) (Claim, error) {
	claim := Claim{Time: signed}
	var credential string
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
		case "Credential":
			credential = value
		case "SignedHeaders":
			claim.signedHeaders = value
		case "Signature":
			claim.signature = value
		}
	}
	if credential == "" || claim.signedHeaders == "" || claim.signature == "" {
		return claim, errors.New("it needs Credential, SignedHeaders and Signature")
	}
	if err := claim.checkSignedHeaders(); err != nil {
		return claim, err
	}
	err := claim.setCredential(credential)
	return claim, err
}

// ParseQuery parses the parameters of a presigned URL.
func ParseQuery(query url.Values) (Claim, error) {
	claim, err := parseFields(query.Get)
	if err != nil {
		return claim, err
	}
	claim.presigned = true
	if claim.signedHeaders = query.Get("X-Amz-SignedHeaders"); claim.signedHeaders == "" {
		return claim, errors.New("X-Amz-SignedHeaders is missing")
	}
	return claim, claim.checkSignedHeaders()
}

// ParseForm parses the fields of a POST form.
func ParseForm(fields http.Header) (Claim, error) {
	return parseFields(fields.Get)
}

func parseFields(get func(string) string) (Claim, error) {
	claim := Claim{signature: get("X-Amz-Signature")}
	if get("X-Amz-Algorithm") != Algorithm {
		return claim, errors.New("X-Amz-Algorithm must be " + Algorithm)
	}
	if claim.signature == "" {
		return claim, errors.New("X-Amz-Signature is missing")
	}
	var err error
	if claim.Time, err = time.Parse(TimeFormat, get("X-Amz-Date")); err != nil {
		return claim, errors.New("X-Amz-Date must look like " + TimeFormat)
	}
	err = claim.setCredential(get("X-Amz-Credential"))
	return claim, err
}

// checkSignedHeaders refuses a name listed twice, with which a small request
// could make us hash one long header thousands of times.
func (c *Claim) checkSignedHeaders() error {
	const most = 512
	if strings.Count(c.signedHeaders, ";") >= most {
		return fmt.Errorf("at most %d headers can be signed", most)
	}
	for rest := c.signedHeaders; rest != ""; {
		var name string
		if name, rest, _ = strings.Cut(rest, ";"); lists(rest, name) {
			return fmt.Errorf("the signed header %q is listed twice", name)
		}
	}
	return nil
}

// setCredential parses from the right, since an access key may hold a slash.
// Any region is accepted.
func (c *Claim) setCredential(credential string) error {
	rest, ok := strings.CutSuffix(credential, scopeSuffix)
	beforeRegion := strings.LastIndexByte(rest, '/')
	beforeDay := strings.LastIndexByte(rest[:max(beforeRegion, 0)], '/')
	if !ok || beforeDay <= 0 {
		return errors.New("the credential must look like KEY/YYYYMMDD/REGION" + scopeSuffix)
	}
	var day [len(dayFormat)]byte
	if string(c.Time.AppendFormat(day[:0], dayFormat)) != rest[beforeDay+1:beforeRegion] {
		return errors.New("the date in the credential is not the date of the request")
	}
	c.AccessKey, c.scope = credential[:beforeDay], credential[beforeDay+1:]
	return nil
}

// Covers reports whether a header is among the signed ones.
func (c *Claim) Covers(header string) bool {
	return lists(c.signedHeaders, header)
}

func lists(names, header string) bool {
	for name := range strings.SplitSeq(names, ";") {
		if len(name) == len(header) && strings.EqualFold(name, header) {
			return true
		}
	}
	return false
}

// SignsText reports whether the claim's signature is that of a form's policy.
func (c *Claim) SignsText(secret, text string) bool {
	key := deriveKey(secret, c.scope)
	return key.signs([]byte(text), c.signature)
}

// appendPreamble appends the first three lines of any string to sign.
func (c *Claim) appendPreamble(b []byte, algorithm string) []byte {
	b = append(append(b, algorithm...), '\n')
	b = append(c.Time.AppendFormat(b, TimeFormat), '\n')
	return append(append(b, c.scope...), '\n')
}

const hexSize = 2 * sha256.Size
