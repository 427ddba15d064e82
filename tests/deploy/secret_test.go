package deploy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/onefold-s3/onefold/tests/harness"
)

// apiServer is as much of Kubernetes as helm needs to look a secret up.
func apiServer(t *testing.T, secret map[string][]byte) string {
	data, err := json.Marshal(secret)
	harness.Must(t, err)
	resources := func(version, list string) string {
		return fmt.Sprintf(`{"kind": "APIResourceList", "groupVersion": %q, "resources": [%s]}`, version, list)
	}
	resource := func(name, kind string) string {
		return fmt.Sprintf(`{"name": %q, "kind": %q, "namespaced": true, "verbs": ["get"]}`, name, kind)
	}
	answers := map[string]string{
		"/version":      `{"major": "1", "minor": "33", "gitVersion": "v1.33.0"}`,
		"/api":          `{"versions": ["v1"]}`,
		"/apis":         `{"groups": [{"name": "apps", "versions": [{"groupVersion": "apps/v1", "version": "v1"}]}]}`,
		"/api/v1":       resources("v1", resource("secrets", "Secret")+","+resource("services", "Service")),
		"/apis/apps/v1": resources("apps/v1", resource("statefulsets", "StatefulSet")),

		"/api/v1/namespaces/storage/secrets/demo-onefold": fmt.Sprintf(`{"apiVersion": "v1", "kind": "Secret", "data": %s}`, data),
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, ok := answers[r.URL.Path]
		if !ok {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, answer)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestGeneratedSecretsSurviveAnUpgrade(t *testing.T) {
	t.Parallel()
	generated := func(args ...string) map[string][]byte { return secrets(render(t, args...))["demo-onefold"] }
	installed, other := generated(), generated()
	for name, value := range installed {
		if len(value) < 20 || slices.Equal(value, other[name]) {
			t.Errorf("%s is %q in one release and %q in another", name, value, other[name])
		}
	}
	upgraded := generated("--is-upgrade", "--dry-run=server", "--disable-openapi-validation", "--kube-apiserver="+apiServer(t, installed))
	if len(installed) != 4 || !maps.EqualFunc(installed, upgraded, slices.Equal) {
		t.Errorf("installed with %q, upgraded to %q", installed, upgraded)
	}
}
