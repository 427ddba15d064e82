package placement

import (
	"math"

	"github.com/onefold-s3/onefold/internal/node"
)

// minSurplus is the excess over its share that a node may always keep, so that
// a nearly empty cluster does not migrate after every write.
const minSurplus = 1 << 20

// Move hands one bin to another node.
type Move struct {
	Bin      uint16
	From, To int
}

// Plan returns one round of moves. They drain the leaving nodes, bring nodes
// above MaxSkew down to the mean, and spread empty bins by capacity. Only open
// nodes take bins, and only open or leaving ones give them. No bin moves twice.
//
// usage and leaving are indexed like view.Nodes and may be shorter. Sizes after
// a move are estimates: measure again and repeat until no move is left.
func Plan(view View, usage [][]node.BinUsage, leaving []bool) []Move {
	p := newPlanner(&view, usage, leaving)
	if len(p.takers) == 0 {
		return nil
	}
	p.drain()
	p.level()
	p.spreadEmpty()
	return p.moves
}

// planner tracks the cluster as it would be after the moves so far.
type planner struct {
	leaving []bool
	// takers are the nodes that stay and are open.
	takers []int
	shares []float64
	// stored and owned are each node's bytes and number of bins.
	stored []float64
	owned  []int
	bins   []plannedBin
	moves  []Move
}

type plannedBin struct {
	owner int
	// copied is what a move adds to the taker, freed what it takes off the giver.
	copied, freed float64
	empty, moved  bool
}

func newPlanner(view *View, usage [][]node.BinUsage, leaving []bool) *planner {
	nodes := len(view.Nodes)
	p := &planner{
		leaving: make([]bool, nodes),
		stored:  make([]float64, nodes),
		owned:   make([]int, nodes),
		bins:    make([]plannedBin, len(view.Owners)),
	}
	copy(p.leaving, leaving)
	p.shares = view.shares(func(i int) bool { return view.Nodes[i].Open && !p.leaving[i] })
	for bin, owner := range view.Owners {
		p.bins[bin] = plannedBin{owner: owner, empty: true}
		p.owned[owner]++
	}
	for i := range nodes {
		if p.shares[i] > 0 {
			p.takers = append(p.takers, i)
		}
		if i < len(usage) {
			p.measure(view, i, usage[i])
		}
	}
	return p
}

// measure takes in one node's bins. A node weighs what its own bins need, since
// StoredBytes also counts garbage, such as the bins that it has just given away.
func (p *planner) measure(view *View, owner int, usage []node.BinUsage) {
	var exclusive, shared float64
	for _, u := range usage {
		if view.owns(owner, u.Bin) {
			bin := &p.bins[u.Bin]
			bin.copied, bin.freed, bin.empty = float64(u.Bytes), float64(u.ExclusiveBytes), false
			exclusive += bin.freed
			shared += bin.copied - bin.freed
		}
	}
	// At least two bins count each shared byte.
	p.stored[owner] = max(exclusive, min(exclusive+shared/2, float64(view.Nodes[owner].StoredBytes)))
}

func (p *planner) move(bin, to int) {
	b := &p.bins[bin]
	p.moves = append(p.moves, Move{Bin: uint16(bin), From: b.owner, To: to})
	p.stored[b.owner] -= b.freed
	p.stored[to] += b.copied
	p.owned[b.owner]--
	p.owned[to]++
	b.owner, b.moved = to, true
}

// least returns the taker with the lowest score.
func (p *planner) least(score func(node int) float64) int {
	best, lowest := p.takers[0], math.Inf(1)
	for _, i := range p.takers {
		if s := score(i); s < lowest {
			best, lowest = i, s
		}
	}
	return best
}

// level of a node is the size of a cluster in which all were as full as it.
func (p *planner) levelWith(node int, extra float64) float64 {
	return (p.stored[node] + extra) / p.shares[node]
}

func (p *planner) fewestBins() int {
	return p.least(func(i int) float64 { return float64(p.owned[i]+1) / p.shares[i] })
}

func (p *planner) drain() {
	for bin, b := range p.bins {
		switch {
		case !p.leaving[b.owner]:
		case b.empty:
			p.move(bin, p.fewestBins())
		default:
			p.move(bin, p.least(func(i int) float64 { return p.levelWith(i, b.copied) }))
		}
	}
}

func (p *planner) level() {
	for {
		var mean float64
		for _, i := range p.takers {
			mean += p.stored[i]
		}
		from := p.least(func(i int) float64 { return -p.levelWith(i, 0) })
		to := p.least(func(i int) float64 { return p.levelWith(i, 0) })
		if p.levelWith(from, 0) <= mean*MaxSkew || p.levelWith(from, -minSurplus) <= mean {
			return
		}
		best, bestScore := -1, 0.0
		for bin, b := range p.bins {
			if b.owner != from || b.moved || b.freed == 0 || p.levelWith(to, b.copied) >= p.levelWith(from, -b.freed/2) {
				continue
			}
			if score := b.freed / b.copied; score > bestScore {
				best, bestScore = bin, score
			}
		}
		if best < 0 {
			return
		}
		p.move(best, to)
	}
}

// spreadEmpty evens out the numbers of bins with moves that copy nothing.
func (p *planner) spreadEmpty() {
	for bin, b := range p.bins {
		if !b.empty || b.moved || p.shares[b.owner] == 0 {
			continue
		}
		fair := float64(len(p.bins))
		to := p.fewestBins()
		if float64(p.owned[b.owner]) > math.Ceil(fair*p.shares[b.owner]) && float64(p.owned[to]) < fair*p.shares[to] {
			p.move(bin, to)
		}
	}
}
