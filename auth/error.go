package auth

import (
	"fmt"
	"net/http"
)

// Error is a refusal, as S3 would word it.
type Error struct {
	Status  int    // HTTP status
	Code    string // S3 error code, such as "AccessDenied"
	Message string

	cause error
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }

// Unwrap returns the connection's error, if that is what broke a body. It never
// returns io.EOF or io.ErrUnexpectedEOF, which readers take for the end of data.
func (e *Error) Unwrap() error { return e.cause }

func badRequest(code, format string, args ...any) *Error {
	return &Error{Status: http.StatusBadRequest, Code: code, Message: fmt.Sprintf(format, args...)}
}

func forbidden(code, format string, args ...any) *Error {
	return &Error{Status: http.StatusForbidden, Code: code, Message: fmt.Sprintf(format, args...)}
}

func denied(format string, args ...any) *Error {
	return forbidden("AccessDenied", format, args...)
}

func invalidArgument(format string, args ...any) *Error {
	return badRequest("InvalidArgument", format, args...)
}

func wrongSignature() *Error {
	return forbidden("SignatureDoesNotMatch",
		"The signature does not match the request. Check the secret key, and that no proxy changes the path or the Host header.")
}
