// Package fastmd5 computes MD5 for ETags.
package fastmd5

import (
	"crypto/md5"
	"hash"
)

// New returns an MD5 hash.
func New() hash.Hash { return md5.New() }
