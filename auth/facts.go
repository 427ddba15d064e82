package auth

import (
	"cmp"
	"crypto/tls"
	"maps"
	"math"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/onefold-s3/onefold/auth/internal/policy"
)

// facts supplies the values of condition keys, as a policy asks for them.
type facts struct {
	request *Request
	access  Access
}

func (f *facts) Values(key policy.Key) []string {
	switch key.Name {
	case policy.ExistingTag:
		if f.access.Object == nil {
			return nil
		}
		return tagValue(f.access.Object.Tags, key.Tag)
	case policy.RequestTag:
		return tagValue(f.access.Tags, key.Tag)
	case policy.RequestTagKeys:
		return slices.Collect(maps.Keys(f.access.Tags))
	case policy.Prefix, policy.Delimiter, policy.MaxKeys:
		return f.listing(key.Name)
	}
	value := f.operation
	if strings.HasPrefix(key.Name, "aws:") {
		value = f.global
	}
	if v := value(key.Name); v != "" {
		return []string{v}
	}
	return nil
}

func tagValue(tags map[string]string, name string) []string {
	if value, ok := tags[name]; ok {
		return []string{value}
	}
	return nil
}

// listing gives a listing without a prefix the empty one, so that leaving it out
// gets around no condition. HeadBucket has the action of a listing, but none of
// its keys.
func (f *facts) listing(name string) []string {
	query := f.request.target.Query
	switch {
	case !isListing(f.access.Action), f.request.http.Method == http.MethodHead && f.access.Key == "":
		return nil
	case name == policy.Prefix:
		return []string{cmp.Or(f.access.Key, query.Get("prefix"))}
	default:
		values := query[strings.TrimPrefix(name, "s3:")]
		return values[:min(len(values), 1)]
	}
}

// global returns the value of an aws: key.
func (f *facts) global(name string) string {
	r := f.request
	switch name {
	case policy.SourceIP:
		if peer, err := netip.ParseAddrPort(r.http.RemoteAddr); err == nil {
			return peer.Addr().Unmap().WithZone("").String()
		}
		return ""
	case policy.SecureTransport:
		return strconv.FormatBool(r.http.TLS != nil)
	case policy.Referer:
		return r.http.Referer()
	case policy.UserAgent:
		return r.http.UserAgent()
	case policy.CurrentTime:
		return r.received.UTC().Format(time.RFC3339)
	case policy.EpochTime:
		return strconv.FormatInt(r.received.Unix(), 10)
	default:
		return r.User.fact(name)
	}
}

func (u *User) fact(name string) string {
	switch anonymous := u.Name == ""; {
	case name == policy.UserID:
		return cmp.Or(u.Name, policy.AnonymousID)
	case name == policy.PrincipalType && anonymous:
		return "Anonymous"
	case name == policy.PrincipalType && u.Root:
		return "Account"
	case name == policy.PrincipalType:
		return "User"
	case name == policy.PrincipalARN && !anonymous:
		return policy.UserPrefix + u.Name
	default:
		return u.Name
	}
}

// operation returns the value of an s3: key.
func (f *facts) operation(name string) string {
	r := f.request
	switch name {
	case policy.VersionID:
		return f.access.VersionID
	case policy.AuthType:
		return r.proof.place
	case policy.SignatureVersion:
		return r.proof.version
	case policy.SignatureAge:
		if r.proof.signed.IsZero() {
			return ""
		}
		return strconv.FormatInt(r.received.Sub(r.proof.signed).Milliseconds(), 10)
	case policy.TLSVersion:
		if r.http.TLS == nil {
			return ""
		}
		return strings.TrimPrefix(tls.VersionName(r.http.TLS.Version), "TLS ")
	case policy.CopySource:
		// Decoded, so that no other spelling of a source gets around a Deny.
		source := r.Header.Get("X-Amz-Copy-Source")
		if decoded, err := url.PathUnescape(source); err == nil {
			source = decoded
		}
		return strings.TrimPrefix(source, "/")
	case policy.LockMode, policy.LegalHold, policy.RetainUntil, policy.RetentionDays:
		return f.lock(name)
	default:
		return strings.Join(r.Header.Values(strings.TrimPrefix(name, "s3:")), ",")
	}
}

func (f *facts) lock(name string) string {
	header, until := f.request.Header, f.access.RetainUntil
	if until.IsZero() {
		until, _ = time.Parse(time.RFC3339, header.Get("X-Amz-Object-Lock-Retain-Until-Date"))
	}
	switch {
	case name == policy.LockMode:
		return cmp.Or(f.access.LockMode, header.Get("X-Amz-Object-Lock-Mode"))
	case name == policy.LegalHold:
		return cmp.Or(f.access.LegalHold, header.Get("X-Amz-Object-Lock-Legal-Hold"))
	case until.IsZero():
		return ""
	case name == policy.RetainUntil:
		return until.UTC().Format(time.RFC3339)
	default:
		const day = 24 * 60 * 60
		return strconv.FormatFloat(math.Ceil(float64(until.Unix()-f.request.received.Unix())/day), 'f', 0, 64)
	}
}
