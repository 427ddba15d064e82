//go:build !amd64 || purego

package fastblake3

type trees struct{}

func (*trees) sum(*[32]byte, []byte, []Span, [][32]byte) bool { return false }
