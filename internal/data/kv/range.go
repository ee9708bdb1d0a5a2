package kv

import (
	"bytes"
	"slices"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Range is the keys from Start up to, but not including, End. An empty End is
// past every key.
type Range struct{ Start, End []byte }

// CheckBound checks the length of a range's bound, which may be empty or be
// just after the longest key.
func CheckBound(size int) error {
	if size <= MaxKeyBytes+1 {
		return nil
	}
	return CheckKey(size)
}

// Successor returns the first possible key after key.
func Successor(key []byte) []byte { return append(slices.Clip(key), 0) }

// HasAnyPrefix reports whether key starts with one of prefixes, or there are none.
func HasAnyPrefix[K string | []byte](key K, prefixes []string) bool {
	for _, prefix := range prefixes {
		if len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix {
			return true
		}
	}
	return len(prefixes) == 0
}

// Below reports whether key is before the end of the range.
func (r *Range) Below(key []byte) bool { return len(r.End) == 0 || bytes.Compare(key, r.End) < 0 }

// Contains reports whether key is in the range.
func (r *Range) Contains(key []byte) bool { return bytes.Compare(key, r.Start) >= 0 && r.Below(key) }

// Empty reports whether no key can be in the range.
func (r *Range) Empty() bool { return !r.Below(r.Start) }

// Encode writes the range.
func (r *Range) Encode(w *codec.Writer) {
	w.Array(2)
	w.Bytes(r.Start)
	w.Bytes(r.End)
}

// Decode reads the range, which then points into the input.
func (r *Range) Decode(in *codec.Reader) {
	in.Exactly(2)
	r.Start, r.End = in.Bytes(), in.Bytes()
	in.Fail(CheckBound(max(len(r.Start), len(r.End))))
}

// Clone returns a copy that shares no memory with r.
func (r *Range) Clone() Range { return Range{bytes.Clone(r.Start), bytes.Clone(r.End)} }

// MergeRanges returns the same keys as ranges that are ascending, disjoint and
// not empty. It reuses its argument.
func MergeRanges(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return bytes.Compare(a.Start, b.Start) })
	merged := ranges[:0]
	for _, r := range ranges {
		last := len(merged) - 1
		switch {
		case r.Empty():
		case last < 0 || !merged[last].Below(r.Start):
			merged = append(merged, r)
		case len(merged[last].End) > 0 && r.Below(merged[last].End):
			merged[last].End = r.End
		}
	}
	return merged
}

// Scan asks for the next page of a range.
type Scan struct {
	Range             Range
	Reverse, KeysOnly bool
	Limit             int // of rows; at least 1
}

// Page is the live keys of a range, in the scan's order, up to some point.
type Page struct {
	Rows []Row
	// Reached is the last key that the page accounts for, live or not. It is
	// empty if the page goes to the end of the range.
	Reached []byte
}
