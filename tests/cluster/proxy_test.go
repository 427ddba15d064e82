package cluster

import (
	"net"
	"sync"
	"testing"

	"github.com/onefold-s3/onefold/tests/harness"
)

// cable forwards connections to a target, and can go silent like a cut network:
// nothing is refused or closed, and nothing arrives.
type cable struct {
	address string
	mu      sync.Mutex
	// whole is closed while the cable carries bytes.
	whole chan struct{}
}

func newCable(t *testing.T, target string) *cable {
	c := &cable{address: harness.FreeAddr(t), whole: make(chan struct{})}
	c.mend()
	listener, err := net.Listen("tcp", c.address)
	harness.Must(t, err)
	t.Cleanup(func() {
		_ = listener.Close()
		c.mend()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			go c.carry(near, far)
			go c.carry(far, near)
		}
	}()
	return c
}

func (c *cable) carry(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	for buffer := make([]byte, 64<<10); ; {
		n, readErr := from.Read(buffer)
		c.mu.Lock()
		whole := c.whole
		c.mu.Unlock()
		<-whole
		if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
	}
}

func (c *cable) cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.whole = make(chan struct{})
}

func (c *cable) mend() {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.whole:
	default:
		close(c.whole)
	}
}
