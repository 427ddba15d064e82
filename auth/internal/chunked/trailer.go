package chunked

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	maxTrailerLines  = 16
	signatureTrailer = "x-amz-trailer-signature"
)

// Trailer returns a trailer's value, once Read has returned io.EOF.
func (r *Reader) Trailer(name string) string {
	return r.trailers[strings.ToLower(name)]
}

// readTrailers reads to the end of the stream. It skips empty lines, because
// clients differ in where they put them.
func (r *Reader) readTrailers() error {
	trailers := map[string]string{}
	for range maxTrailerLines {
		line, err := r.readLine()
		switch {
		case errors.Is(err, io.EOF):
			return r.acceptTrailers(trailers)
		case err != nil:
			return err
		case len(line) > 0:
			if err := r.addTrailer(trailers, string(line)); err != nil {
				return err
			}
		}
	}
	return fmt.Errorf("%w: too many lines follow the last chunk", ErrTrailer)
}

func (r *Reader) addTrailer(trailers map[string]string, line string) error {
	name, value, ok := strings.Cut(line, ":")
	name, value = strings.ToLower(name), strings.Trim(value, " \t")
	if _, repeated := trailers[name]; !ok || repeated {
		return fmt.Errorf("%w: expected NAME:VALUE, once for each name", ErrTrailer)
	}
	trailers[name] = value
	if name == signatureTrailer {
		return nil
	}
	if !slices.ContainsFunc(r.options.Trailers, func(announced string) bool { return strings.EqualFold(announced, name) }) {
		return fmt.Errorf("%w: %q is not announced in x-amz-trailer", ErrTrailer, name)
	}
	if r.hash != nil {
		r.hash.Write([]byte(name + ":" + value + "\n"))
	}
	return nil
}

func (r *Reader) acceptTrailers(trailers map[string]string) error {
	for _, name := range r.options.Trailers {
		if trailers[strings.ToLower(name)] == "" {
			return fmt.Errorf("%w: %q is announced in x-amz-trailer but missing", ErrTrailer, name)
		}
	}
	if r.hash != nil && len(trailers) > 0 &&
		!r.options.Signatures.Trailer(r.hash.Sum(nil), []byte(trailers[signatureTrailer])) {
		return ErrSignature
	}
	r.trailers = trailers
	return nil
}
