package volume

import "context"

type reserveKey struct{}

// WithReserve lets the writes made under ctx use most of the space that a
// volume holds back. It is for the work that brings a full disk back:
// collection, and the snapshot that precedes it.
func WithReserve(ctx context.Context) context.Context {
	return context.WithValue(ctx, reserveKey{}, true)
}

// MayUseReserve reports whether ctx came from WithReserve.
func MayUseReserve(ctx context.Context) bool {
	return ctx.Value(reserveKey{}) != nil
}
