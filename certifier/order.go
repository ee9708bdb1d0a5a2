package certifier

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// maxOrderWork bounds the ranges times the written keys of transactions that are
// reordered. It decides verdicts, so it is part of the log format.
const maxOrderWork = 1 << 16

// Order rearranges transactions of one log entry so that fewer of them abort. One
// that read what an earlier one writes goes to the front, provided that none which
// is going to commit read what it writes. Nothing aborts because of the move.
//
// Any order is safe, since the transactions are then certified in it and take their
// versions in it, and none has been acknowledged. Across entries that would not
// hold: a snapshot between the two could already have been read.
func (c *Certifier) Order(txns []*kv.Txn, now kv.Time) {
	if len(txns) < 2 || !mayCollide(txns) {
		return
	}
	var winners footprint
	var losers []int
	for i, t := range txns {
		switch {
		case c.Check(t, now).Outcome != kv.Committed:
		case winners.overwrites(t):
			losers = append(losers, i)
		default:
			winners.add(t)
		}
	}
	var front []*kv.Txn
	for _, i := range losers {
		if t := txns[i]; !winners.isOverwrittenBy(t) {
			winners.add(t)
			front, txns[i] = append(front, t), nil
		}
	}
	// Each was checked against those moved before it, and so goes ahead of them.
	slices.Reverse(front)
	copy(txns, append(front, slices.DeleteFunc(txns, func(t *kv.Txn) bool { return t == nil })...))
}

// mayCollide is the cheap test that spares most entries the rest.
func mayCollide(txns []*kv.Txn) (collide bool) {
	var written [64]uint64 // a bit for each of 4096 classes of hashes
	ranges, writes := 0, 0
	for _, t := range txns {
		for _, hash := range t.Reads {
			collide = collide || written[hash>>6%64]>>(hash%64)&1 != 0
		}
		for i := range t.Writes {
			hash := kv.Hash(t.Writes[i].Key)
			written[hash>>6%64] |= 1 << (hash % 64)
		}
		ranges, writes = ranges+len(t.Ranges), writes+len(t.Writes)
	}
	return (collide || ranges > 0) && ranges*writes <= maxOrderWork
}

// footprint is what some transactions read and write.
type footprint struct {
	read, written map[uint64]bool
	ranges        []kv.Range
	keys          [][]byte
}

func (f *footprint) add(t *kv.Txn) {
	if f.read == nil {
		f.read, f.written = map[uint64]bool{}, map[uint64]bool{}
	}
	for _, hash := range t.Reads {
		f.read[hash] = true
	}
	for _, read := range t.Relaxed {
		f.read[read.Hash] = true
	}
	for i := range t.Writes {
		f.written[kv.Hash(t.Writes[i].Key)] = true
		f.keys = append(f.keys, t.Writes[i].Key)
	}
	f.ranges = append(f.ranges, t.Ranges...)
}

func (f *footprint) overwrites(t *kv.Txn) bool {
	return slices.ContainsFunc(t.Reads, func(hash uint64) bool { return f.written[hash] }) ||
		len(t.Ranges) > 0 && slices.ContainsFunc(f.keys, func(key []byte) bool { return kv.InRanges(t.Ranges, key) })
}

func (f *footprint) isOverwrittenBy(t *kv.Txn) bool {
	return slices.ContainsFunc(t.Writes, func(w kv.Write) bool {
		return f.read[kv.Hash(w.Key)] || slices.ContainsFunc(f.ranges, func(r kv.Range) bool { return r.Contains(w.Key) })
	})
}
