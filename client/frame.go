package client

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// frame gathers what a cacheable function reads while it runs.
type frame struct {
	outer  *frame
	holds  kv.Interval
	hashes []uint64
	ranges []*kv.Range // scans go on widening them
	// private says that the result is for this transaction alone: it saw one of its
	// writes, or a read failed. uncovered says that the cache would not hear of every
	// write that ends it.
	private, uncovered bool
	expires            kv.Time // the first deadline among the keys that it saw
}

func (tx *Tx) enter() *frame {
	tx.frame = &frame{outer: tx.frame, holds: kv.Always}
	return tx.frame
}

// leave makes what a call read a part of the call around it, even if it failed: the
// outer one may make a result of the error.
func (tx *Tx) leave(f *frame) {
	if tx.frame = f.outer; f.outer != nil {
		f.outer.add(f.hashes, f.ranges, f.holds, !f.uncovered)
		f.outer.private, f.outer.expires = f.outer.private || f.private, f.outer.expires.Sooner(f.expires)
	}
}

func (f *frame) add(hashes []uint64, ranges []*kv.Range, holds kv.Interval, covered bool) {
	f.hashes, f.ranges = append(f.hashes, hashes...), append(f.ranges, ranges...)
	f.holds, f.uncovered = f.holds.Intersect(holds), f.uncovered || !covered
}

func (f *frame) reads() kv.ReadSet {
	slices.Sort(f.hashes)
	f.hashes = slices.Compact(f.hashes)
	ranges := mergeRanges(f.ranges)
	for i := range ranges {
		ranges[i] = ranges[i].Clone()
	}
	return kv.ReadSet{Hashes: slices.Clone(f.hashes), Ranges: ranges}
}

func mergeRanges(scanned []*kv.Range) (ranges []kv.Range) {
	for _, keys := range scanned {
		ranges = append(ranges, *keys)
	}
	return kv.MergeRanges(ranges)
}

// spoil keeps the result of the function that is running, if any, from being cached.
func (tx *Tx) spoil(err error) error {
	if tx.frame != nil {
		tx.frame.private = true
	}
	return err
}

// saw takes note of a key that was read from the store or the cache.
func (tx *Tx) saw(key string, holds kv.Interval) {
	tx.narrow(holds)
	if cache := tx.session.cache; tx.frame != nil && cache != nil {
		tx.frame.add([]uint64{kv.HashString(key)}, nil, holds, cache.Covers(key))
	}
}

// adopt makes the reads behind a cached result the transaction's own.
func (tx *Tx) adopt(reads *kv.ReadSet, holds kv.Interval, covered bool, deadline kv.Time) error {
	tx.narrow(holds)
	tx.sawUntil(deadline)
	if tx.readOnly && tx.frame == nil {
		return nil
	}
	ranges, size := make([]*kv.Range, len(reads.Ranges)), 0
	for i := range ranges {
		ranges[i] = &reads.Ranges[i]
		size += len(ranges[i].Start) + len(ranges[i].End)
	}
	if !tx.readOnly {
		if err := tx.noteReads(reads.Hashes, len(ranges), size); err != nil {
			return tx.spoil(err)
		}
		tx.ranges = append(tx.ranges, ranges...)
	}
	if tx.frame != nil {
		tx.frame.add(reads.Hashes, ranges, holds, covered)
	}
	return nil
}

// hasWritten reports whether the transaction's own writes could change a result.
func (tx *Tx) hasWritten(reads *kv.ReadSet) bool {
	for _, w := range tx.writes {
		if reads.Includes(w.Key) {
			return true
		}
	}
	for key := range tx.adds {
		if reads.Includes([]byte(key)) {
			return true
		}
	}
	return false
}
