package gateway

import (
	"net/http"
	"slices"
	"strings"

	"github.com/onefold-s3/onefold/auth"
)

// unsupportedSubresources are the parts of S3 that Onefold leaves out.
const unsupportedSubresources = `abac accelerate analytics intelligent-tiering inventory logging metadataConfiguration
	metadataInventoryTable metadataJournalTable metadataTable metrics notification renameObject replication
	requestPayment restore select select-type session torrent website`

type route struct {
	level    level
	selector string
	copies   bool
}

// dispatcher finds the operation of a request with one method.
type dispatcher struct {
	routes map[route]*operation
	// subresources holds the parameters that select an operation under any method.
	subresources map[string]bool
	reads        bool
}

func newDispatcher(method string) *dispatcher {
	d := &dispatcher{
		routes: map[route]*operation{}, subresources: map[string]bool{},
		reads: method == http.MethodGet || method == http.MethodHead,
	}
	for name := range strings.FieldsSeq(unsupportedSubresources) {
		d.subresources[name] = true
	}
	for _, op := range operations() {
		d.subresources[op.selector] = true
		if op.method == method {
			d.routes[route{op.level, op.selector, op.copies}] = &op
		}
	}
	delete(d.subresources, "")
	return d
}

func (d *dispatcher) find(r *http.Request, t *auth.Target) (*operation, error) {
	if r.Method == http.MethodOptions {
		return d.routes[route{}], nil
	}
	want := route{copies: r.Method == http.MethodPut && t.Key != "" && namesCopySource(r, t)}
	switch {
	case t.Key != "":
		want.level = onObject
	case t.Bucket != "":
		want.level = onBucket
	}
	for name := range t.Query {
		if !d.subresources[name] {
			continue
		}
		if want.selector != "" {
			return nil, notImplemented("A request cannot name both ?%s and ?%s.", min(name, want.selector), max(name, want.selector))
		}
		want.selector = name
	}
	op := d.routes[want]
	switch {
	case op != nil:
		return op, d.checkParams(op, t)
	case want.selector != "":
		return nil, notImplemented("%s with ?%s is not implemented.", r.Method, want.selector)
	}
	return nil, methodNotAllowed("The method %s is not allowed on this resource.", r.Method)
}

func namesCopySource(r *http.Request, t *auth.Target) bool {
	for name := range t.Query {
		if strings.EqualFold(name, copySourceHeader) {
			return true
		}
	}
	return r.Header[copySourceHeader] != nil
}

// checkParams refuses a parameter that may be a subresource we have never heard
// of, rather than do something else. Only a read ignores one, if it has a value.
func (d *dispatcher) checkParams(op *operation, t *auth.Target) error {
	for name, values := range t.Query {
		if name != op.selector && !slices.Contains(op.params, name) && !incidental(name) && (!d.reads || values[0] == "") {
			return notImplemented("%s with ?%s is not implemented.", op.method, name)
		}
	}
	return nil
}

// incidental reports whether a parameter belongs to a signature, is a header
// moved into a presigned URL, or is a note for access logs such as x-id.
func incidental(name string) bool {
	switch name = strings.ToLower(name); name {
	case "awsaccesskeyid", "signature", "expires", "content-type", "content-md5":
		return true
	}
	return strings.HasPrefix(name, "x-") || strings.HasPrefix(name, "response-")
}
