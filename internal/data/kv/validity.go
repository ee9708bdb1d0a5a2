package kv

import (
	"math"
	"slices"
	"sort"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Interval is the versions from From to Until, with both.
type Interval struct{ From, Until Version }

// Always is every version.
var Always = Interval{Until: math.MaxUint64}

// Intersect returns the versions that are in both intervals.
func (i Interval) Intersect(other Interval) Interval {
	return Interval{max(i.From, other.From), min(i.Until, other.Until)}
}

// Overlaps reports whether some version is in both intervals.
func (i Interval) Overlaps(other Interval) bool {
	return max(i.From, other.From) <= min(i.Until, other.Until)
}

// ReadSet is what a result was computed from.
type ReadSet struct {
	Hashes []uint64 // ascending
	Ranges []Range  // as MergeRanges returns them
}

// Includes reports whether a write to key could change the result.
func (s *ReadSet) Includes(key []byte) bool {
	_, read := slices.BinarySearch(s.Hashes, Hash(key))
	return read || InRanges(s.Ranges, key)
}

// Encode writes the set as two fields.
func (s *ReadSet) Encode(w *codec.Writer) {
	w.Array(len(s.Hashes))
	for _, hash := range s.Hashes {
		w.Uint(hash)
	}
	w.Array(len(s.Ranges))
	for i := range s.Ranges {
		s.Ranges[i].Encode(w)
	}
}

// Read reads a copy of a set with up to limit hashes and ranges each, and puts it in order.
func (s *ReadSet) Read(r *codec.Reader, limit int) {
	*s = ReadSet{}
	for range r.Array(limit) {
		s.Hashes = append(s.Hashes, r.Uint())
	}
	for range r.Array(limit) {
		var keys Range
		keys.Decode(r)
		s.Ranges = append(s.Ranges, keys.Clone())
	}
	slices.Sort(s.Hashes)
	s.Ranges = MergeRanges(s.Ranges)
}

// InRanges reports whether key is in one of ranges, which are ascending and disjoint.
func InRanges(ranges []Range, key []byte) bool {
	i := sort.Search(len(ranges), func(i int) bool { return ranges[i].Below(key) })
	return i < len(ranges) && ranges[i].Contains(key)
}

// Result is an encoded result of a cacheable function, and where it is known to hold.
type Result struct {
	Value []byte
	Interval
	Reads ReadSet
	// Deadline is the first among the keys that were read, or 0.
	Deadline Time
}

// Bytes returns the size of the result's parts.
func (res *Result) Bytes() int {
	size := len(res.Value) + 8*len(res.Reads.Hashes)
	for _, keys := range res.Reads.Ranges {
		size += 48 + len(keys.Start) + len(keys.End)
	}
	return size
}
