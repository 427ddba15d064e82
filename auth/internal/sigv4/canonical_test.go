package sigv4

import (
	"bufio"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// The Go SDK never signs Transfer-Encoding or Expect, but other signers do.
func TestCanonicalRequest(t *testing.T) {
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader("PUT / HTTP/1.1\r\nHost: h:443\r\n" +
		"Transfer-Encoding: chunked\r\nExpect: 100-continue\r\nx-amz-meta-a_b:  one   two \r\nX-AMZ-META-A_B: three\r\n\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	const signed = "expect;host;transfer-encoding;x-amz-meta-a_b"
	message := Message{Request: r, Path: "/b/é +", Query: url.Values{"a-b": {""}, "a": {"z", "/"}, "X-Amz-Signature": {"0"}}}
	got := string(message.appendCanonical(nil, &Claim{signedHeaders: signed, presigned: true}, false, "PAYLOAD"))
	const want = "PUT\n/b/%C3%A9%20%2B\na=%2F&a=z&a-b=\n" +
		"expect:100-continue\nhost:h:443\ntransfer-encoding:chunked\nx-amz-meta-a_b:one two,three\n\n" + signed + "\nPAYLOAD"
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
