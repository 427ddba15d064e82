package host

import (
	"errors"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
	"github.com/onefold-s3/onefold/internal/volume/faulty"
)

func TestANewGenerationFencesTheOld(t *testing.T) {
	ctx, files := t.Context(), faulty.New(1)
	var f fence
	old := f.guard(files, 1)
	file, err := old.Create(ctx, "open")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := file.Append(ctx, []byte("early")); err != nil {
		t.Fatal(err)
	}

	current := f.guard(files, 2)
	_, appendErr := file.Append(ctx, []byte("late"))
	_, createErr := old.Create(ctx, "other")
	for change, err := range map[string]error{
		"append": appendErr, "sync": file.Sync(ctx), "create": createErr, "remove": old.Remove(ctx, "open"),
		"remove after asking again": f.guard(files, 1).Remove(ctx, "open"),
	} {
		if !errors.Is(err, volume.ErrUnavailable) {
			t.Errorf("%s by the old generation: %v", change, err)
		}
	}
	if listed, err := old.List(ctx, ""); err != nil || len(listed) != 1 || listed[0].Size > int64(len("early")) {
		t.Errorf("the old generation lists %v, %v", listed, err)
	}
	if err := current.Remove(ctx, "open"); err != nil {
		t.Errorf("remove by the new generation: %v", err)
	}
}
