package certifier

import (
	"bytes"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// span is where a written key stands in a segment's records.
type span struct{ start, end uint32 }

func (s *segment) key(at span) []byte { return s.records[at.start:at.end] }

// phantom returns a key within ranges that the segment wrote after snapshot,
// which is before its last version. The ranges are ascending and disjoint.
func (s *segment) phantom(ranges []kv.Range, snapshot kv.Version) []byte {
	since := s.offsets[max(snapshot+1, s.first)-s.first]
	if s.filter != nil {
		return s.searchSealed(ranges, since)
	}
	for n := len(s.keys) - 1; n >= 0 && s.keys[n].start > since; n-- {
		if key := s.key(s.keys[n]); kv.InRanges(ranges, key) {
			return key
		}
	}
	return nil
}

// searchSealed looks among the keys that stand after since in the records. They
// are sorted when first needed, so a cluster that never scans in an update never sorts.
func (s *segment) searchSealed(ranges []kv.Range, since uint32) []byte {
	if !s.sorted {
		slices.SortFunc(s.keys, func(a, b span) int { return bytes.Compare(s.key(a), s.key(b)) })
		s.sorted = true
	}
	for _, keys := range ranges {
		i, _ := slices.BinarySearchFunc(s.keys, keys.Start, func(at span, start []byte) int { return bytes.Compare(s.key(at), start) })
		for ; i < len(s.keys) && keys.Below(s.key(s.keys[i])); i++ {
			if s.keys[i].start > since {
				return s.key(s.keys[i])
			}
		}
	}
	return nil
}
