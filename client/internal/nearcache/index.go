package nearcache

import (
	"math"

	"github.com/ramdur/ramdur/internal/data/kv"
)

type entrySet map[*Entry]struct{}

// index finds the open results that a write to a key ends. A range is filed under
// the prefix that all its keys share, so a write looks at few ranges that lack it.
type index struct {
	byHash   map[uint64]entrySet
	byPrefix map[string]entrySet
	lengths  map[int]int // how many prefixes have each length
}

func newIndex() index {
	return index{byHash: map[uint64]entrySet{}, byPrefix: map[string]entrySet{}, lengths: map[int]int{}}
}

// commonPrefix returns a prefix of every key in a range.
func commonPrefix(keys kv.Range) []byte {
	start, end, n := keys.Start, keys.End, 0
	for n < min(len(start), len(end)) && start[n] == end[n] {
		n++
	}
	// From "ab…" up to "ac" every key starts with "ab", and with the 0xff bytes that
	// follow that in the start; without an end, just with those.
	if n < len(start) && len(end) == n+1 && end[n] == start[n]+1 {
		n++
	} else if len(end) > 0 {
		return start[:n]
	}
	for n < len(start) && start[n] == math.MaxUint8 {
		n++
	}
	return start[:n]
}

func (x *index) add(e *Entry) {
	if e.Reads == nil {
		return
	}
	for _, hash := range e.Reads.Hashes {
		enter(x.byHash, hash, e)
	}
	for _, keys := range e.Reads.Ranges {
		if prefix := commonPrefix(keys); enter(x.byPrefix, string(prefix), e) {
			x.lengths[len(prefix)]++
		}
	}
}

func (x *index) remove(e *Entry) {
	if e.Reads == nil {
		return
	}
	for _, hash := range e.Reads.Hashes {
		leave(x.byHash, hash, e)
	}
	for _, keys := range e.Reads.Ranges {
		if prefix := commonPrefix(keys); leave(x.byPrefix, string(prefix), e) {
			if x.lengths[len(prefix)]--; x.lengths[len(prefix)] == 0 {
				delete(x.lengths, len(prefix))
			}
		}
	}
}

// visit calls each, which may remove it, with every result that read key.
func (x *index) visit(key []byte, each func(*Entry)) {
	for e := range x.byHash[kv.Hash(key)] {
		each(e)
	}
	for length := range x.lengths {
		if length > len(key) {
			continue
		}
		for e := range x.byPrefix[string(key[:length])] {
			if kv.InRanges(e.Reads.Ranges, key) {
				each(e)
			}
		}
	}
}

func enter[K comparable](sets map[K]entrySet, key K, e *Entry) (first bool) {
	if first = sets[key] == nil; first {
		sets[key] = entrySet{}
	}
	sets[key][e] = struct{}{}
	return first
}

func leave[K comparable](sets map[K]entrySet, key K, e *Entry) (last bool) {
	set := sets[key]
	delete(set, e)
	if last = set != nil && len(set) == 0; last {
		delete(sets, key)
	}
	return last
}
