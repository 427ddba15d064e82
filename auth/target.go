package auth

import (
	"net"
	"net/http"
	"net/url"
	"strings"
)

// Target is what a request addresses. Dispatch must use the same Target that
// was verified, so that the two cannot disagree about what was signed.
type Target struct {
	Bucket      string // empty for the service itself
	Key         string // decoded and never cleaned: "a//b" and "a/../b" are keys
	Query       url.Values
	VirtualHost bool // the bucket was named by the Host header

	path    string // decoded
	rawPath string // as sent
}

// ParseTarget parses a request's path and query. A Host of the form
// BUCKET.DOMAIN, for one of domains, names the bucket; otherwise the path does.
func ParseTarget(r *http.Request, domains []string) (*Target, error) {
	t := &Target{rawPath: rawPath(r)}
	var err error
	if t.path, err = url.PathUnescape(t.rawPath); err != nil || !strings.HasPrefix(t.path, "/") {
		return nil, badRequest("InvalidURI", "Couldn't parse the specified URI.")
	}
	if t.Query, err = parseQuery(r.URL.RawQuery); err != nil {
		return nil, badRequest("InvalidURI", "The query has a %% that starts no escape; write it as %%25.")
	}
	if t.Bucket = hostBucket(r.Host, domains); t.Bucket != "" {
		t.Key, t.VirtualHost = t.path[1:], true
		return t, nil
	}
	t.Bucket, t.Key, _ = strings.Cut(t.path[1:], "/")
	if t.Bucket == "" && t.Key != "" {
		return nil, badRequest("InvalidURI", "The path must begin with a bucket name.")
	}
	return t, nil
}

// rawPath prefers the request line, because net/url escapes some paths anew.
func rawPath(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		path, _, _ := strings.Cut(r.RequestURI, "?")
		return path
	}
	if r.URL.Path == "" {
		return "/"
	}
	return r.URL.EscapedPath()
}

// parseQuery differs from url.ParseQuery in that ";" is an ordinary character.
func parseQuery(raw string) (url.Values, error) {
	if raw == "" {
		return nil, nil
	}
	query := url.Values{}
	for pair := range strings.SplitSeq(raw, "&") {
		if pair == "" {
			continue
		}
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(rawName)
		if err != nil {
			return nil, err
		}
		value, err := url.QueryUnescape(rawValue)
		if err != nil {
			return nil, err
		}
		query.Add(name, value)
	}
	return query, nil
}

// hostBucket returns what precedes the longest domain that host ends in.
func hostBucket(host string, domains []string) string {
	if len(domains) == 0 {
		return ""
	}
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.ToLower(host)
	bucket := ""
	for _, domain := range domains {
		rest, ok := strings.CutSuffix(host, strings.ToLower(domain))
		if ok && rest == "" {
			return ""
		}
		if name, dotted := strings.CutSuffix(rest, "."); ok && dotted && (bucket == "" || len(name) < len(bucket)) {
			bucket = name
		}
	}
	return bucket
}
