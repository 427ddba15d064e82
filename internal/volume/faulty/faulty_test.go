package faulty

import (
	"bytes"
	"testing"

	"github.com/onefold-s3/onefold/internal/volume"
	vt "github.com/onefold-s3/onefold/internal/volume/volumetest"
)

func TestContract(t *testing.T) {
	vt.Run(t, func(*testing.T) volume.Volume { return New(1) })
}

func TestContractPaddedAndPrefixed(t *testing.T) {
	vt.Run(t, func(t *testing.T) volume.Volume {
		v := New(1)
		v.SetPadding(700)
		vt.Write(t, v, "neighbour", nil)
		return volume.Prefixed(v, "part/")
	})
}

func TestCrashLosesOnlyWhatWasNotSynced(t *testing.T) {
	outcomes := map[string]bool{}
	for seed := range uint64(40) {
		v, data := New(seed), vt.Bytes(seed, 200)
		a := vt.Create(t, v, "file")
		_, err := a.Append(t.Context(), data[:100])
		vt.Must(t, err)
		vt.Must(t, a.Sync(t.Context()))
		_, err = a.Append(t.Context(), data[100:])
		vt.Must(t, err)
		v.Crash()

		vt.ExpectError(t, a.Sync(t.Context()), volume.ErrUnavailable)
		vt.Expect(t, v, "file", 0, data[:100])
		switch got := v.files["file"].data; {
		case len(got) < len(data):
			outcomes["dropped"] = true
		case bytes.Equal(got, data):
			outcomes["kept"] = true
		default:
			outcomes["garbled"] = true
		}
	}
	if len(outcomes) != 3 {
		t.Fatalf("crashes only ever %v", outcomes)
	}
}

func TestFaultSchedules(t *testing.T) {
	for want, set := range map[string]func(*Volume, int){
		".x.x.x": (*Volume).FailEvery, "..xxxx": (*Volume).FailAfter, "..x...": (*Volume).FailOnce,
	} {
		v, got := New(1), []byte("......")
		set(v, 2)
		for i := range got {
			if _, err := v.Space(t.Context()); err != nil {
				got[i] = 'x'
			}
		}
		if string(got) != want {
			t.Errorf("failed %s, want %s", got, want)
		}
	}
}
