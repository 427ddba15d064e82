package router

import (
	"context"
	"io"
	"iter"

	"github.com/onefold-s3/onefold/internal/chunk"
	"github.com/onefold-s3/onefold/internal/node"
)

const (
	// A read fetches windows of about a super-chunk, and readAhead of them
	// beyond the one being sent. While memory is tight it takes one small window
	// at a time, so that slow clients hold up nobody.
	minWindowSize   = 512 << 10
	tightWindowSize = freeBuffer
	readAhead       = 3
)

// ReadOptions describes one read.
type ReadOptions struct {
	// Length is the sum of the slices' lengths.
	Length int64
	// Prefetch has the nodes cache the fingerprints of what is read.
	Prefetch bool
}

// window is a stretch of a read, on its way from the nodes.
type window struct {
	buf     *buffer
	size    int
	extents []node.Extent
	// done is closed once err is set.
	done chan struct{}
	err  error
}

// reader is one call of Read.
type reader struct {
	*Router
	ctx      context.Context
	dst      io.Writer
	prefetch bool
	// left is how many bytes are in no window yet.
	left    int64
	filling *window
	queue   []*window
}

// Read writes the bytes of the slices to dst. It writes nothing that is not
// verified, and whole windows only.
func (r *Router) Read(ctx context.Context, dst io.Writer, slices iter.Seq2[node.Slice, error], opts ReadOptions) error {
	rd := &reader{Router: r, ctx: ctx, dst: dst, prefetch: opts.Prefetch, left: opts.Length}
	defer rd.discard()
	if opts.Length > tightWindowSize {
		var cancel context.CancelFunc
		rd.ctx, cancel = context.WithCancel(ctx)
		defer cancel()
	}
	for slice, err := range slices {
		for err == nil && slice.Length > 0 {
			slice, err = rd.add(slice)
		}
		if err != nil {
			return err
		}
	}
	if rd.left > 0 {
		return io.ErrUnexpectedEOF
	}
	return rd.send(0)
}

// add puts as much of a slice as fits into a window, and returns the rest.
func (rd *reader) add(slice node.Slice) (node.Slice, error) {
	if rd.left <= 0 {
		return slice, io.ErrShortBuffer
	}
	if rd.filling == nil {
		if err := rd.open(); err != nil {
			return slice, err
		}
	}
	w, part := rd.filling, slice
	part.Length = int(min(int64(slice.Length), int64(len(w.buf.bytes)-w.size), rd.left))
	w.extents = append(w.extents, node.Extent{Slice: part, Into: w.buf.bytes[w.size : w.size+part.Length]})
	w.size, rd.left = w.size+part.Length, rd.left-int64(part.Length)
	slice.Offset, slice.Length = slice.Offset+part.Length, slice.Length-part.Length
	// A window that ends with a super-chunk splits no region, which the node can
	// then read in place.
	if w.size == len(w.buf.bytes) || rd.left == 0 || slice.Length == 0 && w.size >= minWindowSize {
		rd.start()
	}
	return slice, nil
}

func (rd *reader) open() error {
	size, ahead := chunk.MaxSuperSize, readAhead
	if rd.readBudget.tight() {
		size, ahead = tightWindowSize, 0
	}
	if err := rd.send(ahead); err != nil {
		return err
	}
	size = int(min(int64(size), rd.left))
	buf := rd.readBudget.tryGet(size)
	if buf == nil {
		buf = rd.readBudget.tryGet(tightWindowSize)
	}
	rd.filling = &window{buf: buf, done: make(chan struct{})}
	return nil
}

func (rd *reader) start() {
	w := rd.filling
	fetch := func() {
		w.err = rd.fetch(rd.ctx, w.extents, rd.prefetch)
		close(w.done)
	}
	if rd.left == 0 && len(rd.queue) == 0 {
		fetch()
	} else {
		go fetch()
	}
	rd.filling, rd.queue = nil, append(rd.queue, w)
}

// send writes windows out until only keep of them are left.
func (rd *reader) send(keep int) error {
	for len(rd.queue) > keep {
		w := rd.queue[0]
		rd.queue = rd.queue[1:]
		<-w.done
		err := w.err
		if err == nil {
			_, err = rd.dst.Write(w.buf.bytes[:w.size])
		}
		if rd.readBudget.put(w.buf); err != nil {
			return err
		}
	}
	return nil
}

// discard gives back the buffers of a read that has failed.
func (rd *reader) discard() {
	if rd.filling != nil {
		rd.readBudget.put(rd.filling.buf)
	}
	for _, w := range rd.queue {
		<-w.done
		rd.readBudget.put(w.buf)
	}
}
