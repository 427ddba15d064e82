package durability

import (
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/onefold-s3/onefold/tests/harness"
)

type fault int

const (
	_ fault = iota // Zero is no fault.
	// These never reach the store.
	slowDown
	reset
	// These are carried out, and then the answer is lost or spoiled.
	lostAnswer
	halfAnswer
	emptyAnswer
	faultKinds
)

// proxy stands before an S3 server and spoils some requests.
type proxy struct {
	URL    string
	target *harness.Server

	mu     sync.Mutex
	random *rand.Rand
	// spoiled counts the faults in a row for each request, which stay below
	// what a client that retries should give up at.
	spoiled  map[string]int
	down     bool
	faults   int
	getBytes int64
}

func newProxy(t *testing.T, target *harness.Server) *proxy {
	p := &proxy{target: target, random: rand.New(rand.NewPCG(1, 2)), spoiled: map[string]int{}}
	server := httptest.NewServer(p)
	t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}

func (p *proxy) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *proxy) choose(r *http.Request) (f fault) {
	p.locked(func() {
		request := r.Method + r.RequestURI + r.Header.Get("Range")
		switch {
		case p.down:
			f = slowDown
		case p.spoiled[request] < 2 && p.random.IntN(5) == 0:
			f = 1 + fault(p.random.IntN(int(faultKinds-1)))
			p.spoiled[request]++
			p.faults++
		default:
			delete(p.spoiled, request)
		}
	})
	return f
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f := p.choose(r)
	if f == slowDown {
		http.Error(w, "<Error><Code>SlowDown</Code></Error>", http.StatusServiceUnavailable)
		return
	}
	if f == reset {
		panic(http.ErrAbortHandler)
	}
	// The Host header stays, since it is signed.
	out := r.Clone(r.Context())
	out.RequestURI, out.URL.Scheme, out.URL.Host = "", "http", p.target.Addr
	response, err := p.target.HTTP.Do(out)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || f == lostAnswer {
		panic(http.ErrAbortHandler)
	}
	if f == emptyAnswer && r.Method == http.MethodGet {
		return
	}
	if f == halfAnswer {
		body = body[:len(body)/2]
	}
	if r.Header.Get("Range") != "" {
		p.locked(func() { p.getBytes += int64(len(body)) })
	}
	maps.Copy(w.Header(), response.Header)
	w.WriteHeader(response.StatusCode)
	_, _ = w.Write(body) // The client may have given up.
}
