package volume

import (
	"context"
	"strings"
)

// Prefixed returns the part of v whose names start with prefix, which usually
// ends in a slash. The result is Redundant if v is.
func Prefixed(v Volume, prefix string) Volume {
	base := prefixed{inner: v, prefix: prefix}
	if redundant, ok := v.(Redundant); ok {
		return prefixedRedundant{prefixed: base, redundant: redundant}
	}
	return base
}

type prefixed struct {
	inner  Volume
	prefix string
}

func (v prefixed) Create(ctx context.Context, name string) (Appender, error) {
	return v.inner.Create(ctx, v.prefix+name)
}

func (v prefixed) ReadAt(ctx context.Context, name string, p []byte, off int64) error {
	return v.inner.ReadAt(ctx, v.prefix+name, p, off)
}

func (v prefixed) List(ctx context.Context, prefix string) ([]File, error) {
	files, err := v.inner.List(ctx, v.prefix+prefix)
	for i := range files {
		files[i].Name = strings.TrimPrefix(files[i].Name, v.prefix)
	}
	return files, err
}

func (v prefixed) Remove(ctx context.Context, name string) error {
	return v.inner.Remove(ctx, v.prefix+name)
}

func (v prefixed) Space(ctx context.Context) (Space, error) {
	return v.inner.Space(ctx)
}

type prefixedRedundant struct {
	prefixed
	redundant Redundant
}

func (v prefixedRedundant) Inspect(ctx context.Context, name string, opts InspectOptions) (Health, error) {
	return v.redundant.Inspect(ctx, v.prefix+name, opts)
}

func (v prefixedRedundant) Members(ctx context.Context) []Member {
	return v.redundant.Members(ctx)
}
