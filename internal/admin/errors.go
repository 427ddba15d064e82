package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/onefold-s3/onefold/internal/kv"
	"github.com/onefold-s3/onefold/internal/volume"
)

// explain gives an error of the store the status that it has in this API.
func explain(ctx context.Context, err error) error {
	switch {
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		return Errorf(http.StatusServiceUnavailable, "the server is stopping; run the command again once it is back")
	case errors.Is(err, kv.ErrUnavailable), errors.Is(err, volume.ErrUnavailable):
		return Errorf(http.StatusServiceUnavailable, "%s", err)
	case errors.Is(err, kv.ErrFull), errors.Is(err, volume.ErrFull):
		return Errorf(http.StatusInsufficientStorage, "%s", err)
	default:
		return err
	}
}

// Change is what a restore does to one key.
type Change struct {
	Key string `json:"key"`
	// VersionID is the version that becomes current again. It is empty for a key
	// that did not exist at the moment, which gets a delete marker.
	VersionID string `json:"version_id,omitempty"`
	Size      int64  `json:"size"`
}
