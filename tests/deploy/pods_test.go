package deploy_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/onefold-s3/onefold/tests/harness"
)

// install renders the chart for the images of the test, with a key for encryption.
func install(t *testing.T, built images, values string) *kubelet {
	repository, tag, _ := strings.Cut(built.onefold, ":")
	k := newKubelet(t, render(t, "--set="+values, "--set=encryption.existingSecret=encryption",
		fmt.Sprintf("--set=image.repository=%s,image.tag=%s,postgresql.bundled.image=%s", repository, tag, built.postgres)))
	k.secrets["encryption"] = map[string][]byte{"key": []byte(strings.Repeat("5a", 32))}
	return k
}

func client(url string, keys harness.Keys, config *tls.Config) *s3.Client {
	return (&harness.Server{URL: url, HTTP: &http.Client{Transport: &http.Transport{TLSClientConfig: config}}}).ClientFor(keys)
}

func (k *kubelet) rootKeys() harness.Keys {
	secret := k.secrets["demo-onefold"]
	return harness.Keys{Access: string(secret["root-access-key"]), Secret: string(secret["root-secret-key"])}
}

// certificate borrows httptest's, and returns it as a secret and as a client trusts it.
func certificate(t *testing.T) (map[string][]byte, *tls.Config) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	harness.Must(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: server.Certificate().DNSNames[0]}
	config.RootCAs.AddCert(server.Certificate())
	return map[string][]byte{
		"tls.crt": pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}),
		"tls.key": pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	}, config
}

func testStandalonePods(t *testing.T, built images) {
	k := install(t, built, "tls.existingSecret=certificate")
	var config *tls.Config
	k.secrets["certificate"], config = certificate(t)
	k.startWorkloads()
	server := k.pods["demo-onefold-0"]
	upload(t, client("https://"+server.address("s3"), k.rootKeys(), config))
	if out := k.runTest(); !strings.Contains(out, "MiB") {
		t.Errorf("the test pod printed %q", out)
	}
	docker(t, "stop", "--timeout=60", server.id)
	if code := docker(t, "wait", server.id); code != "0" {
		t.Errorf("SIGTERM gave the exit code %s", code)
	}
}

func testClusterPods(t *testing.T, built images) {
	k := install(t, built, bundled+",node.replicas=3")
	k.startWorkloads()
	first, second := k.pods["demo-onefold-gateway-0"], k.pods["demo-onefold-gateway-1"]
	waitForNodes(t, first.id, 3)
	bucket, data := upload(t, client("http://"+first.address("s3"), k.rootKeys(), nil))
	bucket.Via(client("http://"+second.address("s3"), k.rootKeys(), nil)).Expect(t, "file", data)
	if out := k.runTest(); !strings.Contains(out, "MiB") {
		t.Errorf("the test pod printed %q", out)
	}
}

// upload stores "file" in a new bucket and reads it back.
func upload(t *testing.T, client *s3.Client) (harness.Bucket, []byte) {
	t.Helper()
	bucket, data := harness.NewBucket(t, client), harness.Random(2, 6*harness.MiB)
	bucket.Put(t, "file", data)
	bucket.Expect(t, "file", data)
	return bucket, data
}

func stats(t *testing.T, gateway string) (result harness.Stats) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(docker(t, "exec", gateway, "onefold", "stats", "--json")), &result))
	return result
}

func waitForNodes(t *testing.T, gateway string, want int) {
	t.Helper()
	harness.Eventually(t, "every node to be up", func() bool {
		up := 0
		for _, node := range stats(t, gateway).Nodes {
			if node.Up {
				up++
			}
		}
		return up == want
	})
}
