package sigv4

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Message is the part of a request that a signature covers.
type Message struct {
	Request *http.Request // for the method and the headers
	Path    string        // decoded
	RawPath string        // as sent
	Query   url.Values
}

func (m *Message) appendCanonical(b []byte, claim *Claim, pathAsSent bool, payload string) []byte {
	b = append(append(b, m.Request.Method...), '\n')
	if pathAsSent {
		b = append(b, m.RawPath...)
	} else {
		b = appendEscaped(b, m.Path, true)
	}
	b = append(appendQuery(append(b, '\n'), m.Query, claim.presigned), '\n')
	for name := range strings.SplitSeq(claim.signedHeaders, ";") {
		b = append(append(b, name...), ':')
		b = append(appendHeader(b, m.Request, name), '\n')
	}
	b = append(append(append(b, '\n'), claim.signedHeaders...), '\n')
	return append(b, payload...)
}

func appendQuery(b []byte, query url.Values, presigned bool) []byte {
	type pair struct{ name, value string }
	pairs := make([]pair, 0, 16)
	for name, values := range query {
		if presigned && name == "X-Amz-Signature" {
			continue
		}
		for _, value := range values {
			pairs = append(pairs, pair{escape(name), escape(value)})
		}
	}
	slices.SortFunc(pairs, func(x, y pair) int {
		return cmp.Or(strings.Compare(x.name, y.name), strings.Compare(x.value, y.value))
	})
	for i, p := range pairs {
		if i > 0 {
			b = append(b, '&')
		}
		b = append(append(append(b, p.name...), '='), p.value...)
	}
	return b
}

// appendHeader appends a header's canonical value. net/http keeps some headers
// outside the map.
func appendHeader(b []byte, r *http.Request, name string) []byte {
	values := headerValues(r.Header, name)
	if len(values) == 0 {
		switch name {
		case "host":
			return append(b, r.Host...)
		case "transfer-encoding":
			values = r.TransferEncoding
		case "content-length":
			return strconv.AppendInt(b, r.ContentLength, 10)
		case "expect": // HTTP/2 removes it, and it has no other value.
			return append(b, "100-continue"...)
		}
	}
	for i, value := range values {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendCollapsed(b, value)
	}
	return b
}

// headerValues is Header.Values for a lower-case name, without an allocation.
func headerValues(header http.Header, name string) []string {
	key := append(make([]byte, 0, 64), name...)
	for i, c := range key {
		if 'a' <= c && c <= 'z' && (i == 0 || key[i-1] == '-') {
			key[i] = c - 'a' + 'A'
		}
	}
	if values, ok := header[string(key)]; ok {
		return values
	}
	return header.Values(name)
}

// appendCollapsed trims a value and turns each run of spaces into one.
func appendCollapsed(b []byte, value string) []byte {
	value = strings.Trim(value, " \t")
	for i := range len(value) {
		if value[i] != ' ' || value[i-1] != ' ' {
			b = append(b, value[i])
		}
	}
	return b
}

func escape(s string) string {
	for i := range len(s) {
		if !unreserved(s[i]) {
			return string(appendEscaped(make([]byte, 0, 128), s, false))
		}
	}
	return s
}

func appendEscaped(b []byte, s string, keepSlash bool) []byte {
	const digits = "0123456789ABCDEF"
	for i := range len(s) {
		if c := s[i]; unreserved(c) || keepSlash && c == '/' {
			b = append(b, c)
		} else {
			b = append(b, '%', digits[c>>4], digits[c&15])
		}
	}
	return b
}

func unreserved(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' ||
		c == '-' || c == '_' || c == '.' || c == '~'
}
