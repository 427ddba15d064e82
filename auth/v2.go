package auth

import (
	"strconv"
	"strings"

	"github.com/onefold-s3/onefold/auth/internal/sigv2"
)

const versionV2 = "AWS"

func (v *Verifier) verifyHeaderV2(req *Request, fields string) error {
	colon := strings.LastIndexByte(fields, ':')
	if colon <= 0 {
		return invalidArgument("The authorization header is malformed: expected AWS AccessKey:Signature.")
	}
	signed, err := req.headerTime()
	if err != nil {
		return err
	}
	req.proof.place, req.proof.signed = inHeader, signed
	dates := []string{req.Header.Get("Date")}
	if req.Header.Get("X-Amz-Date") != "" {
		dates = append(dates, "") // Signers differ on whether Date still counts.
	}
	return v.verifyV2(req, fields[:colon], fields[colon+1:], dates)
}

func (v *Verifier) verifyQueryV2(req *Request) error {
	query := req.target.Query
	accessKey, signature, expires := query.Get("AWSAccessKeyId"), query.Get("Signature"), query.Get("Expires")
	deadline, err := strconv.ParseInt(expires, 10, 64)
	if err != nil || accessKey == "" || signature == "" {
		return denied("A presigned URL needs AWSAccessKeyId, Signature, and Expires in seconds since 1970.")
	}
	if req.received.Unix() >= deadline {
		return denied("Request has expired")
	}
	if err := req.hoistQuery(); err != nil {
		return err
	}
	req.proof.place = inQuery
	// Some signers leave the plus signs of base64 unescaped.
	return v.verifyV2(req, accessKey, strings.ReplaceAll(signature, " ", "+"), []string{expires})
}

// verifyV2 accepts a signature over any one of dates.
func (v *Verifier) verifyV2(req *Request, accessKey, signature string, dates []string) error {
	credential, err := v.lookup(req, accessKey)
	if err != nil {
		return err
	}
	for _, resource := range req.target.resourcesV2() {
		for _, date := range dates {
			text := sigv2.StringToSign(req.http.Method, req.Header, date, resource, req.target.Query)
			if sigv2.Verify(credential.Secret, text, signature) {
				req.User, req.proof.version = credential.User, versionV2
				return nil
			}
		}
	}
	return wrongSignature()
}

// resourcesV2 returns the spellings under which signers name the target.
func (t *Target) resourcesV2() []string {
	switch {
	case t.Bucket != "" && t.Key == "":
		return []string{"/" + t.Bucket + "/", "/" + t.Bucket}
	case t.VirtualHost:
		return []string{"/" + t.Bucket + t.rawPath}
	default:
		return []string{t.rawPath}
	}
}
