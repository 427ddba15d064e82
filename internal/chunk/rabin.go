package chunk

import (
	"bytes"
	"sync"

	"github.com/restic/chunker"
)

// A minimum of 4 KiB and a cut point every 4 KiB give a mean of 8 KiB.
const (
	rabinPolynomial chunker.Pol = 0x3DA3358B4DC173
	rabinMin                    = 4 << 10
	rabinBits                   = 12
)

type rabinCutter struct{}

type rabinState struct {
	chunker *chunker.Chunker
	reader  bytes.Reader
	chunk   []byte
}

// rabinStates spares each stream the chunker's large buffer.
var rabinStates = sync.Pool{New: func() any {
	return &rabinState{chunker: chunker.New(nil, rabinPolynomial), chunk: make([]byte, MaxSize)}
}}

// cut returns the length of the first chunk of data.
func (rabinCutter) cut(data []byte) int {
	if len(data) <= rabinMin {
		return len(data)
	}
	state := rabinStates.Get().(*rabinState)
	defer rabinStates.Put(state)
	state.reader.Reset(data)
	defer state.reader.Reset(nil)
	state.chunker.ResetWithBoundaries(&state.reader, rabinPolynomial, rabinMin, MaxSize)
	state.chunker.SetAverageBits(rabinBits)
	first, err := state.chunker.Next(state.chunk)
	if err != nil {
		// Reading memory cannot fail, and any length would make a valid chunk.
		return len(data)
	}
	return int(first.Length)
}
