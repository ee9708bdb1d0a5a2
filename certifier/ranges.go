package certifier

import (
	"bytes"
	"slices"
	"sort"

	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
)

// span is where a written key stands in a segment's records.
type span struct{ start, end uint32 }

// phantom returns a key within ranges that the segment wrote after snapshot. The
// ranges are ascending and disjoint.
func (s *segment) phantom(ranges []kv.Range, snapshot kv.Version, r *codec.Reader, rec *record) []byte {
	if s.filter != nil && snapshot < s.first {
		return s.searchSorted(ranges, r, rec)
	}
	// Only the oldest and the newest segment of a check are read through.
	r.Reset(s.records[s.offsets[max(snapshot+1, s.first)-s.first]:])
	defer r.Reset(nil)
	for r.More() {
		rec.Decode(r)
		for _, key := range rec.keys {
			if i := sort.Search(len(ranges), func(i int) bool { return ranges[i].Below(key) }); i < len(ranges) && ranges[i].Contains(key) {
				return key
			}
		}
	}
	return nil
}

// searchSorted looks in a sealed segment. Its keys are sorted when first needed,
// so a cluster that never scans in an update pays nothing.
func (s *segment) searchSorted(ranges []kv.Range, r *codec.Reader, rec *record) []byte {
	key := func(at span) []byte { return s.records[at.start:at.end] }
	if s.sorted == nil {
		r.Reset(s.records)
		defer r.Reset(nil)
		for r.More() {
			rec.decode(r, func(key []byte) {
				end := len(s.records) - len(r.Rest())
				s.sorted = append(s.sorted, span{uint32(end - len(key)), uint32(end)})
			})
		}
		slices.SortFunc(s.sorted, func(a, b span) int { return bytes.Compare(key(a), key(b)) })
	}
	for _, keys := range ranges {
		i, _ := slices.BinarySearchFunc(s.sorted, keys.Start, func(at span, start []byte) int { return bytes.Compare(key(at), start) })
		if i < len(s.sorted) && keys.Below(key(s.sorted[i])) {
			return key(s.sorted[i])
		}
	}
	return nil
}
