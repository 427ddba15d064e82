package sigv4

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
)

// Key is a signing key: a secret narrowed to one day and region.
type Key [sha256.Size]byte

func deriveKey(secret, scope string) Key {
	key := []byte("AWS4" + secret)
	for part := range strings.SplitSeq(scope, "/") {
		key = sum(key, []byte(part))
	}
	return Key(key)
}

func sum(key, text []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(text)
	return mac.Sum(nil)
}

// signs compares in constant time.
func (k *Key) signs(text []byte, signature string) bool {
	var want [hexSize]byte
	hex.Encode(want[:], sum(k[:], text))
	return hmac.Equal(want[:], []byte(signature))
}

const (
	cachedKeys     = 4096
	maxCachedScope = 128
	maxPooledText  = 16 << 10
)

// Cache verifies requests and remembers the signing keys that proved right, so
// only holders of a secret can fill it. It is safe for concurrent use.
type Cache struct {
	keys    *lru.Cache[keyName, Key]
	buffers sync.Pool
}

// keyName holds the secret, so a changed secret never meets an old key.
type keyName struct{ secret, scope string }

// NewCache returns an empty Cache.
func NewCache() *Cache {
	keys, _ := lru.New[keyName, Key](cachedKeys) // Fails only for a size below 1.
	return &Cache{keys: keys, buffers: sync.Pool{New: func() any { return new([]byte) }}}
}

// Verify reports whether claim signs message together with one of payloads, and
// returns the signing key.
func (c *Cache) Verify(claim *Claim, secret string, message *Message, payloads []string) (Key, bool) {
	key, cached := c.keys.Get(keyName{secret, claim.scope})
	if !cached {
		key = deriveKey(secret, claim.scope)
	}
	if !c.signsMessage(&key, claim, message, payloads) {
		return Key{}, false
	}
	if !cached && len(claim.scope) <= maxCachedScope {
		c.keys.Add(keyName{secret, strings.Clone(claim.scope)}, key)
	}
	return key, true
}

func (c *Cache) signsMessage(key *Key, claim *Claim, message *Message, payloads []string) bool {
	buffer, _ := c.buffers.Get().(*[]byte)
	defer func() {
		if cap(*buffer) <= maxPooledText {
			c.buffers.Put(buffer)
		}
	}()
	// Most signers escape the path in the canonical way, and some sign it as
	// they send it. Both spellings decode to the same key.
	for _, asSent := range [...]bool{false, true} {
		for _, payload := range payloads {
			*buffer = message.appendCanonical((*buffer)[:0], claim, asSent, payload)
			digest := sha256.Sum256(*buffer)
			*buffer = hex.AppendEncode(claim.appendPreamble((*buffer)[:0], Algorithm), digest[:])
			if key.signs(*buffer, claim.signature) {
				return true
			}
		}
	}
	return false
}
