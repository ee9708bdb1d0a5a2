package certifier

import (
	"bytes"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// phantom returns a key within ranges that the segment wrote after snapshot,
// which is before its last version. The ranges are ascending and disjoint.
func (s *segment) phantom(ranges []kv.Range, snapshot kv.Version) []byte {
	since := s.since(snapshot)
	if s.filter != nil {
		return s.searchSealed(ranges, since)
	}
	for n := len(s.keys) - 1; n >= 0 && s.keys[n] > since; n-- {
		if key := s.field(s.keys[n]); kv.InRanges(ranges, key) {
			return key
		}
	}
	return nil
}

// searchSealed looks among the keys that stand after since in the records. They
// are listed and sorted when first needed, so a cluster that never scans in an update
// never pays for that.
func (s *segment) searchSealed(ranges []kv.Range, since uint32) []byte {
	if s.keys == nil {
		s.keys = s.writes()
		slices.SortFunc(s.keys, func(a, b uint32) int { return bytes.Compare(s.field(a), s.field(b)) })
	}
	for _, keys := range ranges {
		i, _ := slices.BinarySearchFunc(s.keys, keys.Start, func(at uint32, start []byte) int { return bytes.Compare(s.field(at), start) })
		for ; i < len(s.keys) && keys.Below(s.field(s.keys[i])); i++ {
			if s.keys[i] > since {
				return s.field(s.keys[i])
			}
		}
	}
	return nil
}
