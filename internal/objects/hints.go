package objects

import (
	"context"
	"strings"

	"github.com/onefold-s3/onefold/internal/record"
	"github.com/onefold-s3/onefold/router"
)

// HintMetadata is the name of the user metadata that carries hints.
const HintMetadata = "onefold-hint"

// Hints is what a client says about its data.
type Hints struct {
	NoDedup, NoCompress, Deferred, Inline, Prefetch bool
}

// ParseHints reads a comma list of hints, in any letter case.
func ParseHints(list string) (Hints, error) {
	var h Hints
	for word := range strings.SplitSeq(list, ",") {
		switch word = strings.TrimSpace(word); strings.ToLower(word) {
		case "":
		case "nodedup":
			h.NoDedup = true
		case "nocompress":
			h.NoCompress = true
		case "deferred":
			h.Deferred = true
		case "inline":
			h.Inline = true
		case "prefetch":
			h.Prefetch = true
		default:
			return h, ErrArgument.withf("unknown hint %q: the hints are nodedup, nocompress, deferred, inline and prefetch", word)
		}
	}
	if h.NoDedup && h.Deferred || h.Inline && (h.NoDedup || h.Deferred) {
		return h, ErrArgument.withf("the hints %q contradict each other: give only one of nodedup, deferred and inline", list)
	}
	return h, nil
}

// over applies the hints on top of a bucket's default.
func (h Hints) over(fallback *record.Placement) *record.Placement {
	p := &record.Placement{
		NoDedup: h.NoDedup, Deferred: h.Deferred, Prefetch: h.Prefetch, Scoped: fallback.GetScoped(),
		NoCompress: h.NoCompress || fallback.GetNoCompress() && !h.Inline,
	}
	if !h.NoDedup && !h.Deferred && !h.Inline {
		p.NoDedup, p.Deferred = fallback.GetNoDedup(), fallback.GetDeferred()
	}
	return p
}

// place decides how a new object is stored. Hints in the request come before
// those in its user metadata, and both before the bucket's default.
func place(b *record.Bucket, d *Destination) (*record.Placement, error) {
	hints := d.Hints
	for _, m := range d.Draft.Metadata {
		if m.Name != HintMetadata {
			continue
		}
		stored, err := ParseHints(string(m.Value))
		if err != nil {
			return nil, err
		}
		if hints == (Hints{}) {
			hints = stored
		}
	}
	if d.CustomerKey != nil {
		hints = Hints{NoDedup: true, NoCompress: true}
	}
	return hints.over(b.Placement), nil
}

func writePolicy(b *record.Bucket, p *record.Placement) router.Policy {
	return router.Policy{
		NoDedup: p.GetNoDedup() || p.GetDeferred(), NoCompress: p.GetNoCompress(),
		MinRun: int(b.MinRun), Scope: b.Scope(p),
	}
}

// DedupChange changes a bucket's dedup policy. A nil field is left as it is.
type DedupChange struct {
	// Hint is a comma list of default hints; "inline" or "" clears them.
	Hint *string
	// MinRun is the fewest consecutive chunks worth deduplicating.
	MinRun *int
	// Scope is "shared" or "bucket".
	Scope *string
}

// DedupPolicy is a bucket's dedup policy, spelled as in DedupChange.
type DedupPolicy struct {
	Hint   string
	MinRun int
	Scope  string
}

// maxMinRun is about the number of chunks in a super-chunk, which no run outgrows.
const maxMinRun = 128

// SetDedupPolicy applies change to the objects written from now on, and returns
// the bucket's whole policy.
func (s *Service) SetDedupPolicy(ctx context.Context, bucket string, change DedupChange) (policy DedupPolicy, err error) {
	b, err := s.Bucket(ctx, bucket)
	if err != nil {
		return policy, err
	}
	err = s.Configure(ctx, b, func(b *record.Bucket) error {
		if err := change.apply(b); err != nil {
			return err
		}
		policy = DedupPolicy{Hint: b.Placement.Hint(), MinRun: max(int(b.MinRun), 1), Scope: b.Placement.ScopeName()}
		return nil
	})
	return policy, err
}

func (c DedupChange) apply(b *record.Bucket) error {
	if b.Placement == nil {
		b.Placement = new(record.Placement)
	}
	if c.Hint != nil {
		hints, err := ParseHints(*c.Hint)
		if err != nil {
			return err
		}
		b.Placement = hints.over(&record.Placement{Scoped: b.Placement.Scoped})
	}
	if c.MinRun != nil {
		if *c.MinRun < 1 || *c.MinRun > maxMinRun {
			return ErrArgument.withf("the minimum run is %d: it must be from 1 to %d chunks", *c.MinRun, maxMinRun)
		}
		b.MinRun = uint32(*c.MinRun)
	}
	if c.Scope != nil {
		if *c.Scope != "shared" && *c.Scope != "bucket" {
			return ErrArgument.withf("unknown scope %q: it must be shared or bucket", *c.Scope)
		}
		b.Placement.Scoped = *c.Scope == "bucket"
	}
	return nil
}
