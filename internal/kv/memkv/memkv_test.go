package memkv_test

import (
	"errors"
	"testing"

	"github.com/onefold-s3/onefold/internal/kv"
	"github.com/onefold-s3/onefold/internal/kv/kvtest"
	"github.com/onefold-s3/onefold/internal/kv/memkv"
)

func TestConformance(t *testing.T) {
	kvtest.Run(t, func(*testing.T) kv.Store { return memkv.New() })
}

func TestCloneIsIndependent(t *testing.T) {
	first := memkv.New()
	if err := first.Apply(t.Context(), []kv.Mutation{{Key: []byte("shared")}}); err != nil {
		t.Fatal(err)
	}
	second := first.Clone()
	if err := first.Apply(t.Context(), []kv.Mutation{{Key: []byte("shared"), Delete: true}, {Key: []byte("later")}}); err != nil {
		t.Fatal(err)
	}
	err := second.View(t.Context(), func(r kv.Reader) error {
		if _, err := r.Get([]byte("later")); !errors.Is(err, kv.ErrNotFound) {
			t.Errorf("the clone sees a later write: %v", err)
		}
		_, err := r.Get([]byte("shared"))
		return err
	})
	if err != nil {
		t.Errorf("the clone lost an entry: %v", err)
	}
}
