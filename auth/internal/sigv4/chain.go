package sigv4

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"hash"
)

// Chain checks the signatures in an aws-chunked body. Each covers the one before
// it, and the first covers the request's, so no chunk can be moved or dropped.
type Chain struct {
	claim    Claim
	mac      hash.Hash
	previous [hexSize]byte
	scratch  []byte
}

// NewChain starts from a claim that was verified with key.
func NewChain(key Key, claim *Claim) *Chain {
	c := &Chain{claim: *claim, mac: hmac.New(sha256.New, key[:])}
	copy(c.previous[:], claim.signature)
	return c
}

// Chunk reports whether signature is right for the next chunk, given its SHA-256.
func (c *Chain) Chunk(digest, signature []byte) bool {
	return c.next(Algorithm+"-PAYLOAD", EmptyHash+"\n", digest, signature)
}

// Trailer reports whether signature is right for the trailers, given their SHA-256.
func (c *Chain) Trailer(digest, signature []byte) bool {
	return c.next(Algorithm+"-TRAILER", "", digest, signature)
}

func (c *Chain) next(algorithm, headers string, digest, signature []byte) bool {
	text := c.claim.appendPreamble(c.scratch[:0], algorithm)
	text = append(append(text, c.previous[:]...), '\n')
	text = hex.AppendEncode(append(text, headers...), digest)
	c.mac.Reset()
	c.mac.Write(text)
	c.scratch = c.mac.Sum(text[:0])
	hex.Encode(c.previous[:], c.scratch)
	return hmac.Equal(c.previous[:], signature)
}
