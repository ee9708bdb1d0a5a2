package checkpoint

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"sort"
	"sync"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// A deleted key stays in the way of scans, first as a row for older snapshots and
// then as Pebble's own tombstone. So a scan that has passed many leaves a note of
// that gap in memory, and later scans leap over it. Puts cut the gaps that they
// fall into. Forgetting a gap is always safe.
const (
	// minGapSteps of Pebble's cost about as much as a leap.
	minGapSteps  = 32
	maxGapBytes  = 4 * units.MiB
	gapCostBytes = 128 // beside its bounds
	// maxChain gaps may lie end to end. They are kept apart because joining two
	// makes the older useless to the snapshots between them.
	maxChain = 16
)

// span is the store's keys from first up to end. It never parts the versions of a key.
type span struct{ first, end []byte }

func (s span) empty() bool { return bytes.Compare(s.first, s.end) >= 0 }

// gap is a span in which no key is live at any snapshot from since on.
type gap struct {
	span
	since kv.Version
	used  uint64 // the clock when a scan last had to do with it
	// putBefore and putAfter say which of its ends a put made.
	putBefore, putAfter bool
}

func (g *gap) bytes() int { return gapCostBytes + len(g.first) + len(g.end) }

// betweenPuts is true of the many empty gaps that a run of puts makes of a real one.
func (g *gap) betweenPuts() bool { return g.putBefore && g.putAfter }

// gaps is the known gaps.
type gaps struct {
	minSteps uint64 // that a gap must save to be noted

	mu      sync.Mutex
	list    []*gap // in order, and disjoint
	bytes   int
	clock   uint64
	surveys []*survey
}

// survey gathers the puts that a scan's iterator may have missed.
type survey struct{ puts []byte }

// begin must come before the scan's iterator is made.
func (gs *gaps) begin() *survey {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	s := new(survey)
	gs.surveys = append(gs.surveys, s)
	return s
}

func (gs *gaps) end(s *survey) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.surveys = slices.DeleteFunc(gs.surveys, func(other *survey) bool { return other == s })
}

// learn adds the gaps that a scan has found.
func (gs *gaps) learn(s *survey, found []*gap, applied kv.Version) {
	if len(found) == 0 {
		return
	}
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.clock++
	for _, g := range found {
		g.used = gs.clock
		at := gs.clear(g.span, false)
		gs.replace(at, at, g)
		gs.shortenChain(at, applied)
		gs.evict()
	}
	gs.cut(s.puts)
}

// put takes the encoded prefixes of keys that have been given values. It must come
// after iterators can see those, and before a snapshot can.
func (gs *gaps) put(prefixes []byte) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for _, s := range gs.surveys {
		s.puts = append(s.puts, prefixes...)
	}
	gs.cut(prefixes)
}

func (gs *gaps) forget() {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.list, gs.bytes = nil, 0
}

// next returns the first part of rest, or in reverse the last, that is all within
// one gap or all outside them, and whether a scan at snapshot may leap over it.
func (gs *gaps) next(rest span, reverse bool, snapshot kv.Version) (part span, leap bool) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	from, to := gs.overlap(rest)
	if from == to {
		return rest, false
	}
	g := gs.list[from]
	if reverse {
		g = gs.list[to-1]
	}
	startsLater, endsSooner := bytes.Compare(g.first, rest.first) > 0, bytes.Compare(g.end, rest.end) < 0
	switch {
	case !reverse && startsLater:
		return span{rest.first, g.first}, false
	case reverse && endsSooner:
		return span{g.end, rest.end}, false
	case startsLater:
		rest.first = g.first
	case endsSooner:
		rest.end = g.end
	}
	gs.clock++
	g.used = gs.clock
	return rest, g.since <= snapshot
}

// The remaining methods need gs.mu.

// after returns the place of the first gap that ends after key.
func (gs *gaps) after(key []byte) int {
	return sort.Search(len(gs.list), func(i int) bool { return bytes.Compare(gs.list[i].end, key) > 0 })
}

// overlap returns the places of the gaps that meet s, which is not empty.
func (gs *gaps) overlap(s span) (from, to int) {
	return gs.after(s.first), sort.Search(len(gs.list), func(i int) bool { return bytes.Compare(gs.list[i].first, s.end) >= 0 })
}

func (gs *gaps) replace(from, to int, with ...*gap) {
	for _, g := range gs.list[from:to] {
		gs.bytes -= g.bytes()
	}
	for _, g := range with {
		gs.bytes += g.bytes()
	}
	gs.list = slices.Replace(gs.list, from, to, with...)
}

// clear takes s out of the gaps, and returns the place that it would have among them.
func (gs *gaps) clear(s span, byPut bool) (at int) {
	from, to := gs.overlap(s)
	if from == to {
		return from
	}
	before, after := *gs.list[from], *gs.list[to-1]
	before.end, before.putAfter = s.first, byPut
	after.first, after.putBefore = s.end, byPut
	gs.replace(from, to, slices.DeleteFunc([]*gap{&before, &after}, (*gap).empty)...)
	return gs.after(s.first)
}

func (gs *gaps) cut(prefixes []byte) {
	if len(gs.list) == 0 {
		return
	}
	for r := codec.NewReader(prefixes); r.More(); {
		prefix := r.Bytes()
		if at := gs.after(prefix); at < len(gs.list) && bytes.Compare(gs.list[at].first, prefix) <= 0 {
			gs.clear(span{bytes.Clone(prefix), appendEnd(nil, prefix)}, true)
			gs.evict()
		}
	}
}

// shortenChain joins neighbours in the chain of the gap at a place until it is short enough.
func (gs *gaps) shortenChain(at int, applied kv.Version) {
	touchesNext := func(i int) bool { return bytes.Equal(gs.list[i].end, gs.list[i+1].first) }
	first, last := at, at
	for first > 0 && touchesNext(first-1) {
		first--
	}
	for last+1 < len(gs.list) && touchesNext(last) {
		last++
	}
	for ; last-first >= maxChain; last-- {
		best, least := first, math.Inf(1)
		for i := first; i < last; i++ {
			if loss := joinLoss(gs.list[i], gs.list[i+1], applied); loss < least {
				best, least = i, loss
			}
		}
		a, b := gs.list[best], gs.list[best+1]
		gs.replace(best, best+2, &gap{span: span{a.first, b.end}, since: max(a.since, b.since), used: max(a.used, b.used)})
	}
}

// joinLoss is the ratio of two gaps' ages, so that a chain keeps fine steps for
// recent snapshots and coarse ones for old snapshots.
func joinLoss(older, newer *gap, applied kv.Version) float64 {
	if older.since > newer.since {
		older, newer = newer, older
	}
	if older.betweenPuts() {
		return 0
	}
	age := func(g *gap) float64 { return float64(applied-min(applied, g.since)) + 1 }
	return age(older) / age(newer)
}

// evict halves the gaps if they take too much memory, keeping the most recently used.
func (gs *gaps) evict() {
	if gs.bytes <= maxGapBytes {
		return
	}
	worth := func(g *gap) uint64 {
		if g.betweenPuts() {
			return 0
		}
		return g.used
	}
	slices.SortFunc(gs.list, func(a, b *gap) int { return cmp.Compare(worth(b), worth(a)) })
	for gs.bytes > maxGapBytes/2 {
		gs.replace(len(gs.list)-1, len(gs.list))
	}
	slices.SortFunc(gs.list, func(a, b *gap) int { return bytes.Compare(a.first, b.first) })
}
