package auth

import (
	"strconv"
	"strings"
	"time"

	"github.com/onefold-s3/onefold/auth/internal/sigv4"
)

const maxPresignedSeconds = 7 * 24 * 60 * 60

func (v *Verifier) verifyHeaderV4(req *Request, fields string) error {
	signed, err := req.headerTime()
	if err != nil {
		return err
	}
	claim, err := sigv4.ParseHeader(fields, signed)
	if err != nil {
		return badRequest("AuthorizationHeaderMalformed", "The authorization header is malformed: %v.", err)
	}
	payload := req.Header.Get(payloadHeader)
	if payload == "" {
		if req.http.ContentLength != 0 {
			return badRequest("InvalidRequest", "Missing required header for this request: x-amz-content-sha256.")
		}
		payload = sigv4.EmptyHash
	}
	req.proof.place = inHeader
	return v.verifyV4(req, &claim, payload)
}

func (v *Verifier) verifyQueryV4(req *Request) error {
	const code = "AuthorizationQueryParametersError"
	claim, err := sigv4.ParseQuery(req.target.Query)
	if err != nil {
		return badRequest(code, "The presigned URL is malformed: %v.", err)
	}
	seconds, err := strconv.ParseInt(req.target.Query.Get("X-Amz-Expires"), 10, 32)
	switch {
	case err != nil || seconds > maxPresignedSeconds:
		return badRequest(code, "X-Amz-Expires must be a number of seconds, at most %d (a week).", maxPresignedSeconds)
	case claim.Time.Sub(req.received) > maxSkew:
		return denied("Request is not valid yet")
	case !req.received.Before(claim.Time.Add(time.Duration(seconds) * time.Second)):
		return denied("Request has expired")
	}
	if err := req.hoistQuery(); err != nil {
		return err
	}
	req.dropPlaceholderChecksum()
	req.proof.place = inQuery
	// Signers differ on whether a declared payload hash replaces the placeholder.
	if declared := req.Header.Get(payloadHeader); declared != "" && declared != unsignedPayload {
		return v.verifyV4(req, &claim, declared, unsignedPayload)
	}
	return v.verifyV4(req, &claim, unsignedPayload)
}

// dropPlaceholderChecksum serves SDKs that presign an upload with the CRC32 of
// no bytes, because they do not have its body yet.
func (r *Request) dropPlaceholderChecksum() {
	if r.target.Query.Get("x-amz-checksum-crc32") == "AAAAAA==" && r.http.ContentLength != 0 {
		r.Header.Del("X-Amz-Checksum-Crc32")
		r.Header.Del("X-Amz-Sdk-Checksum-Algorithm")
	}
}

// verifyV4 accepts a signature over any one of payloads.
func (v *Verifier) verifyV4(req *Request, claim *sigv4.Claim, payloads ...string) error {
	credential, err := v.lookup(req, claim.AccessKey)
	if err != nil {
		return err
	}
	key, ok := v.signing.Verify(claim, credential.Secret, &sigv4.Message{
		Request: req.http, Path: req.target.path, RawPath: req.target.rawPath, Query: req.target.Query,
	}, payloads)
	if !ok {
		return wrongSignature()
	}
	if name := req.unsignedHeader(claim); name != "" {
		return denied("There were headers present in the request which were not signed: %s", strings.ToLower(name))
	}
	req.User, req.proof.version, req.proof.signed = credential.User, sigv4.Algorithm, claim.Time
	if hasSignedChunks(req.Header.Get(payloadHeader)) {
		req.proof.chain = sigv4.NewChain(key, claim)
	}
	return nil
}

// unsignedHeader names a header that changes what a request does, and that
// someone other than the signer could have added.
func (r *Request) unsignedHeader(claim *sigv4.Claim) string {
	if !claim.Covers("host") {
		return "host"
	}
	for name, values := range r.http.Header {
		if !isAmz(name) || claim.Covers(name) || r.queryRepeats(name) {
			continue
		}
		// The payload hash is a part of every signature in a header. Added to a
		// presigned URL it can only make the check stricter, unless it asks for
		// the body to be decoded.
		if name == payloadHeader && (r.proof.place == inHeader || !strings.HasPrefix(values[0], streamingPrefix)) {
			continue
		}
		return name
	}
	return ""
}

// queryRepeats reports whether a presigned query holds a header too, in which
// case hoistQuery has compared the two.
func (r *Request) queryRepeats(header string) bool {
	if r.proof.place != inQuery {
		return false
	}
	for name := range r.target.Query {
		if isAmz(name) && !isSignatureParameter(name) && strings.EqualFold(name, header) {
			return true
		}
	}
	return false
}
