package folder

import (
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const maxOpenReaders = 256

// readers keeps the most recently read files open.
type readers struct {
	mu    sync.Mutex
	files *simplelru.LRU[string, *reader]
	// forgets lets an open that raced with a removal stay out of the cache.
	forgets uint64
}

// reader is closed by its last user; the cache counts as one.
type reader struct {
	file  *os.File
	users atomic.Int32
}

func (r *reader) release() {
	if r.users.Add(-1) == 0 {
		_ = r.file.Close() // Nothing was written through it.
	}
}

func newReaders() *readers {
	// NewLRU fails only for a size below one.
	files, _ := simplelru.NewLRU(maxOpenReaders, func(_ string, r *reader) { r.release() })
	return &readers{files: files}
}

func (c *readers) readAt(path string, p []byte, off int64) error {
	r, err := c.acquire(path)
	if err != nil {
		return err
	}
	defer r.release()
	_, err = r.file.ReadAt(p, off)
	return err
}

func (c *readers) acquire(path string) (*reader, error) {
	c.mu.Lock()
	r, cached := c.files.Get(path)
	if cached {
		r.users.Add(1)
	}
	forgets := c.forgets
	c.mu.Unlock()
	if cached {
		return r, nil
	}

	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r = &reader{file: file}
	r.users.Store(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.forgets == forgets && !c.files.Contains(path) {
		r.users.Add(1)
		c.files.Add(path, r)
	}
	return r, nil
}

func (c *readers) forget(path string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgets++
	c.files.Remove(path)
}

func (c *readers) forgetPrefix(prefix string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgets++
	for _, path := range c.files.Keys() {
		if strings.HasPrefix(path, prefix) {
			c.files.Remove(path)
		}
	}
}
