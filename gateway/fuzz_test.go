package gateway

import (
	"maps"
	"net/http"
	"slices"
	"testing"
)

// FuzzDocuments sends any body to each operation that parses one.
func FuzzDocuments(f *testing.F) {
	targets := []string{"PUT /scene/k?acl", "POST /scene?delete", "PUT /scene/k?retention", "PUT /scene/k?legal-hold"}
	for _, selector := range slices.Sorted(maps.Keys(settings())) {
		if selector != "policy" { // package auth fuzzes policies
			f.Add(uint8(len(targets)), settings()[selector])
			targets = append(targets, "PUT /scene?"+selector)
		}
	}
	f.Add(uint8(0), `<AccessControlPolicy><AccessControlList><Grant><Grantee><ID>reader</ID></Grantee><Permission>READ</Permission></Grant></AccessControlList></AccessControlPolicy>`)
	f.Add(uint8(1), `<Delete><Object><Key>a</Key><VersionId>null</VersionId><Size>1</Size></Object></Delete>`)
	f.Add(uint8(2), lockedUntil)
	s := newServer(f, Options{})
	s.newScene("scene", false)
	f.Fuzz(func(t *testing.T, target uint8, body string) {
		s := *s
		s.t = t
		line := targets[int(target)%len(targets)]
		if a := s.as(root, line, body); a.status >= http.StatusInternalServerError && a.status != http.StatusNotImplemented {
			t.Errorf("%s: %d %s", line, a.status, a.body)
		}
	})
}
