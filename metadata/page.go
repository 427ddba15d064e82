package metadata

import (
	"context"
	"errors"
	"fmt"

	"github.com/onefold-s3/onefold/internal/kv"
)

const pagePrefix = 'R'

// PageID is the random name of a page: an immutable part of a long recipe.
// Pages belong to no version; collection deletes those that none leads to.
type PageID [16]byte

func pageKey(id PageID) []byte { return append([]byte{pagePrefix}, id[:]...) }

// PutPage durably stores a page.
func (s *Store) PutPage(ctx context.Context, id PageID, page []byte) error {
	return s.db.Update(ctx, func(tx kv.Txn) error {
		tx.Set(pageKey(id), page)
		return nil
	})
}

// DeletePages deletes pages, which need not exist.
func (s *Store) DeletePages(ctx context.Context, ids []PageID) error {
	batch := make([]kv.Mutation, len(ids))
	for i, id := range ids {
		batch[i] = kv.Mutation{Key: pageKey(id), Delete: true}
	}
	return s.db.Apply(ctx, batch)
}

// Page returns a page, or nil if there is none.
func (s *Snapshot) Page(id PageID) ([]byte, error) {
	page, err := s.r.Get(pageKey(id))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	}
	return page, err
}

// Pages visits the ID of every page.
func (s *Snapshot) Pages(visit func(PageID) error) error {
	return kv.Each(s.r, []byte{pagePrefix}, func(key, _ []byte) error {
		if len(key) != 1+len(PageID{}) {
			return fmt.Errorf("metadata entry %q is no page", key)
		}
		return visit(PageID(key[1:]))
	})
}
