package auth

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/onefold-s3/onefold/auth/internal/chunked"
)

// The payload header holds a SHA-256 or one of these modes.
const (
	payloadHeader = "X-Amz-Content-Sha256"

	unsignedPayload       = "UNSIGNED-PAYLOAD"
	streamingPrefix       = "STREAMING-"
	unsignedChunksTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks          = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedChunksTrailer   = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
)

func hasSignedChunks(mode string) bool {
	return mode == signedChunks || mode == signedChunksTrailer
}

// openBody sets Body according to the payload mode.
func (r *Request) openBody() error {
	r.body = body{source: r.http.Body, left: r.http.ContentLength}
	if r.http.Body == nil {
		r.body.source = http.NoBody
	}
	switch mode := r.Header.Get(payloadHeader); mode {
	case "", unsignedPayload:
	case unsignedChunksTrailer, signedChunks, signedChunksTrailer:
		if err := r.openChunks(mode); err != nil {
			return err
		}
	default:
		want, err := hex.DecodeString(mode)
		if err != nil || len(want) != sha256.Size {
			return invalidArgument("x-amz-content-sha256 must be a SHA-256 in hex, %s, %s, %s or %s.",
				unsignedPayload, unsignedChunksTrailer, signedChunks, signedChunksTrailer)
		}
		r.body.hash, r.body.want = sha256.New(), want
	}
	r.Body, r.ContentLength = &r.body, r.body.left
	return nil
}

func (r *Request) openChunks(mode string) error {
	var options chunked.Options
	if hasSignedChunks(mode) {
		if r.proof.chain == nil {
			return badRequest("InvalidRequest", "%s needs a request signed with Signature Version 4.", mode)
		}
		options.Signatures = r.proof.chain
	}
	if announced := r.Header.Values("X-Amz-Trailer"); len(announced) > 0 {
		if mode == signedChunks {
			return badRequest("InvalidRequest", "x-amz-trailer needs a payload mode that ends in -TRAILER.")
		}
		options.Trailers = strings.FieldsFunc(strings.Join(announced, ","), func(c rune) bool { return c == ',' || c == ' ' })
	}
	r.body.left = -1
	if text := r.Header.Get("X-Amz-Decoded-Content-Length"); text != "" {
		length, err := strconv.ParseInt(text, 10, 64)
		if err != nil || length < 0 {
			return invalidArgument("x-amz-decoded-content-length must be a number of bytes.")
		}
		r.body.left = length
	}
	r.chunks = chunked.NewReader(r.body.source, options)
	r.body.source = r.chunks
	return nil
}

// body holds a payload to its declared length and hash. It reads straight into
// the caller's buffer. The last bytes of a payload of known length are released
// only once all is verified, so even a caller that stops there is safe.
type body struct {
	source io.Reader
	left   int64     // bytes still to come; -1 if unknown
	hash   hash.Hash // nil if no hash was declared
	want   []byte
	err    error // sticky
}

func (b *body) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	if b.left >= 0 && int64(len(p)) > b.left {
		p = p[:b.left]
	}
	var n int
	var err error
	if len(p) > 0 {
		n, err = b.source.Read(p)
	}
	if b.hash != nil {
		b.hash.Write(p[:n])
	}
	if b.left > 0 {
		b.left -= int64(n)
	}
	if err == nil && b.left == 0 {
		err = b.expectEnd()
	}
	if err == nil {
		return n, nil
	}
	if b.err = b.verdict(err); !errors.Is(b.err, io.EOF) {
		return 0, b.err
	}
	return n, io.EOF
}

// expectEnd reads past the declared length, which makes the source check
// whatever follows the data.
func (b *body) expectEnd() error {
	var extra [1]byte
	if _, err := io.ReadFull(b.source, extra[:]); err != nil {
		return err
	}
	return badRequest("IncompleteBody", "The body is longer than its declared length.")
}

// verdict turns the error that ended the source into io.EOF or an *Error.
func (b *body) verdict(err error) error {
	switch {
	case err != io.EOF: //nolint:errorlint // A wrapped EOF is a broken connection, not the end.
		return bodyError(err)
	case b.left > 0:
		return bodyError(io.ErrUnexpectedEOF)
	case b.hash != nil && !bytes.Equal(b.hash.Sum(nil), b.want):
		return badRequest("XAmzContentSHA256Mismatch", "The body does not have the SHA-256 given in x-amz-content-sha256.")
	}
	return io.EOF
}

func bodyError(err error) *Error {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal
	}
	switch {
	case errors.Is(err, chunked.ErrSignature):
		return wrongSignature()
	case errors.Is(err, chunked.ErrTrailer):
		return badRequest("MalformedTrailerError", "%v.", err)
	case errors.Is(err, chunked.ErrFraming):
		return badRequest("InvalidRequest", "%v.", err)
	}
	refusal := badRequest("IncompleteBody", "The body ended before all of its declared bytes had arrived.")
	if errors.Is(err, os.ErrDeadlineExceeded) {
		refusal = badRequest("RequestTimeout", "The connection was idle for too long in the middle of the body.")
	}
	if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		refusal.cause = err
	}
	return refusal
}
