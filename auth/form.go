package auth

import (
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/onefold-s3/onefold/auth/internal/postpolicy"
	"github.com/onefold-s3/onefold/auth/internal/sigv2"
	"github.com/onefold-s3/onefold/auth/internal/sigv4"
)

// maxFormFields bounds all that precedes the file, framing and read-ahead included.
const maxFormFields = 64 << 10

// isForm reports whether a request is a POST form upload. The only other POST
// to a bucket is DeleteObjects.
func isForm(r *http.Request, target *Target) bool {
	if r.Method != http.MethodPost || target.Bucket == "" || target.Key != "" || target.Query.Has("delete") {
		return false
	}
	kind, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";")
	return strings.EqualFold(strings.TrimSpace(kind), "multipart/form-data")
}

// openForm reads a form up to its file, and checks its signature and policy.
func (v *Verifier) openForm(req *Request) error {
	if req.proof.place != "" {
		return invalidArgument("A form upload is signed by its policy field, not by a header or the query.")
	}
	fields, file, err := readForm(req.http)
	if err != nil {
		return err
	}
	if fields.Get("Key") == "" {
		return invalidArgument("The form needs a field named key, before the file.")
	}
	name := file.FileName()
	name = name[strings.LastIndexByte(name, '\\')+1:]
	fields.Set("Key", strings.ReplaceAll(fields.Get("Key"), "${filename}", name))
	req.Header, req.Form, req.ContentLength = fields, true, -1
	req.body = body{source: file, left: -1}
	req.Body = &req.body
	if err := v.verifyForm(req); err != nil {
		return err
	}
	if acl := fields.Get("Acl"); acl != "" {
		fields.Set("X-Amz-Acl", acl)
	}
	return nil
}

func readForm(r *http.Request) (http.Header, *multipart.Part, error) {
	_, parameters, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if err != nil {
		return nil, nil, malformedForm()
	}
	limited := &io.LimitedReader{R: r.Body, N: maxFormFields}
	fields, file, err := readFields(multipart.NewReader(limited, parameters["boundary"]))
	if err != nil && limited.N == 0 {
		return nil, nil, badRequest("MaxPostPreDataLengthExceededError",
			"The fields before the file may take at most %d KiB.", maxFormFields>>10)
	}
	limited.N = 1<<63 - 1
	return fields, file, err
}

func readFields(parts *multipart.Reader) (http.Header, *multipart.Part, error) {
	fields := http.Header{}
	for {
		part, err := parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return nil, nil, invalidArgument("The form needs a field named file.")
		} else if err != nil {
			return nil, nil, malformedForm()
		}
		name := part.FormName()
		if strings.EqualFold(name, "file") {
			return fields, part, nil
		}
		value, err := io.ReadAll(part)
		if err != nil || !httpguts.ValidHeaderFieldName(name) {
			return nil, nil, malformedForm()
		}
		if len(fields.Values(name)) > 0 {
			value = []byte(fields.Get(name) + "," + string(value))
		}
		fields.Set(name, string(value))
	}
}

func malformedForm() *Error {
	return badRequest("MalformedPOSTRequest", "The body is not well-formed multipart/form-data.")
}

func (v *Verifier) verifyForm(req *Request) error {
	var err error
	switch fields := req.Header; {
	case fields.Get("X-Amz-Signature") != "" || fields.Get("X-Amz-Credential") != "":
		err = v.verifyFormV4(req)
	case fields.Get("Signature") != "" || fields.Get("Awsaccesskeyid") != "":
		err = v.verifyFormV2(req)
	case fields.Get("Policy") == "":
		return nil
	}
	if err != nil {
		return err
	}
	policy, err := postpolicy.Parse(req.Header.Get("Policy"))
	if err != nil {
		return badRequest("InvalidPolicyDocument", "Invalid Policy: %v.", err)
	}
	if err := policy.Check(req.Header, req.target.Bucket, req.received); err != nil {
		return denied("Invalid according to Policy: %v.", err)
	}
	req.body.source = &sizedFile{source: req.body.source, least: policy.MinSize, most: policy.MaxSize}
	return nil
}

func (v *Verifier) verifyFormV4(req *Request) error {
	claim, err := sigv4.ParseForm(req.Header)
	if err != nil {
		return invalidArgument("The form's signature is malformed: %v.", err)
	}
	credential, err := v.lookup(req, claim.AccessKey)
	if err != nil {
		return err
	}
	if !claim.SignsText(credential.Secret, req.Header.Get("Policy")) {
		return wrongSignature()
	}
	req.User, req.proof = credential.User, proof{version: sigv4.Algorithm, place: inForm, signed: claim.Time}
	return nil
}

func (v *Verifier) verifyFormV2(req *Request) error {
	accessKey, signature := req.Header.Get("Awsaccesskeyid"), req.Header.Get("Signature")
	if accessKey == "" || signature == "" {
		return invalidArgument("A signed form needs the fields AWSAccessKeyId, policy and signature.")
	}
	credential, err := v.lookup(req, accessKey)
	if err != nil {
		return err
	}
	if !sigv2.Verify(credential.Secret, req.Header.Get("Policy"), signature) {
		return wrongSignature()
	}
	req.User, req.proof = credential.User, proof{version: versionV2, place: inForm}
	return nil
}

// sizedFile enforces a form policy's content-length-range.
type sizedFile struct {
	source      io.Reader
	least, most int64
	read        int64
}

func (f *sizedFile) Read(p []byte) (int, error) {
	n, err := f.source.Read(p)
	f.read += int64(n)
	switch {
	case f.read > f.most:
		return 0, badRequest("EntityTooLarge", "The form's policy allows a file of at most %d bytes.", f.most)
	case errors.Is(err, io.EOF) && f.read < f.least:
		return 0, badRequest("EntityTooSmall", "The form's policy demands a file of at least %d bytes.", f.least)
	}
	return n, err
}
