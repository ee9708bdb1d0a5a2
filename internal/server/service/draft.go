package service

import (
	"bytes"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// keptReads is how many reads' memory a Draft keeps for its next use.
const keptReads = 1024

// Draft is one attempt at a transaction that runs on the node. After a failure its reads find
// nothing, and the attempt is thrown away.
type Draft struct {
	// At is its snapshot, and Now what its commands count from.
	At  Moment
	Now kv.Time
	// Overdue is the last deadline that has passed by Now among the keys that it saw.
	Overdue kv.Time
	// Outdated says that it has learnt of a write that may be after its snapshot.
	Outdated bool
	Failed   error

	node   *Service
	reads  []uint64
	ranges []kv.Range
	writes map[string]kv.Write
	bytes  int
	// expires is the first deadline among the keys that it saw.
	expires kv.Time
	// uncut are the keys written since the last cut.
	uncut [][]byte

	key  [1][]byte
	item [1]kv.Item
}

// Begin starts an attempt.
func (d *Draft) Begin(node *Service, at Moment) {
	*d = Draft{node: node, At: at, Now: node.Now(), reads: d.reads[:0]}
}

// End lets go of the values, and of what a large transaction grew.
func (d *Draft) End() {
	if *d = (Draft{reads: d.reads}); cap(d.reads) > keptReads {
		d.reads = nil
	}
}

// Written returns the draft's own write to a key, if it has one.
func (d *Draft) Written(key []byte) (w kv.Write, found bool) {
	w, found = d.writes[string(key)]
	return w, found
}

// Writes reports whether the draft has any.
func (d *Draft) Writes() bool { return len(d.writes) > 0 }

// Wide reports whether the draft has read more than one key.
func (d *Draft) Wide() bool { return len(d.reads) > 1 || len(d.ranges) > 0 }

// ForgetRanges lets the draft commit whatever has been written to the ranges that it scanned.
func (d *Draft) ForgetRanges() { d.ranges = nil }

// Stored reads a key as the snapshot has it, even if it has expired or the draft has written it.
func (d *Draft) Stored(key []byte) kv.Item {
	if d.key[0], d.item[0] = key, (kv.Item{}); d.Failed == nil {
		_, d.Failed = d.node.Read(d.At.Version, d.key[:], d.item[:])
		d.reads = append(d.reads, kv.Hash(key))
	}
	return d.item[0]
}

// Get returns a key as the write that would set it. A missing one has a nil Value.
func (d *Draft) Get(key []byte) (current kv.Write) {
	d.key[0] = key
	d.GetEach(d.key[:], func(found kv.Write) { current = found })
	return current
}

// GetEach is Get for each of keys, in order. use may write.
func (d *Draft) GetEach(keys [][]byte, use func(kv.Write)) {
	items := d.item[:]
	if len(keys) > 1 {
		items = make([]kv.Item, min(len(keys), wire.MaxReadKeys))
	}
	for next, read := 0, 0; len(keys) > 0 && d.Failed == nil; keys, next = keys[1:], next+1 {
		if own, written := d.writes[string(keys[0])]; written {
			if !d.Sees(own.Deadline) { // it will be a delete
				own = kv.Write{Key: own.Key}
			}
			use(own)
			continue
		}
		if next >= read {
			if read, d.Failed = d.node.Read(d.At.Version, keys, items); d.Failed != nil {
				return
			}
			next = 0
		}
		item, found := &items[next], kv.Write{Key: keys[0]}
		if d.reads = append(d.reads, kv.Hash(keys[0])); item.Presence == kv.Present && d.Sees(item.Deadline) {
			found.Value, found.Deadline = item.Value, item.Deadline
		}
		use(found)
	}
}

// Sees reports whether a key with a deadline is still there, and if so notes that.
func (d *Draft) Sees(deadline kv.Time) bool {
	if deadline.Before(d.At.Time) {
		return false
	}
	if d.expires = d.expires.Sooner(deadline); deadline.Before(d.Now) {
		d.Overdue = max(d.Overdue, deadline)
	}
	return true
}

// Put keeps w's key and value, which must not change until the transaction has ended.
func (d *Draft) Put(w kv.Write) {
	if d.writes == nil {
		d.writes = map[string]kv.Write{}
	}
	if before, written := d.writes[string(w.Key)]; written {
		d.bytes -= len(before.Key) + len(before.Value)
	}
	d.writes[string(w.Key)], d.bytes = w, d.bytes+len(w.Key)+len(w.Value)
	if n := len(d.uncut); n == 0 || !bytes.Equal(d.uncut[n-1], w.Key) {
		d.uncut = append(d.uncut, w.Key)
	}
	if d.Failed == nil {
		d.Failed = kv.CheckTxn(len(d.writes), d.bytes)
	}
}

// Remove deletes a key.
func (d *Draft) Remove(key []byte) { d.Put(kv.Write{Key: key, Delete: true}) }

// Scan calls use with the keys of a range, in order, until it has passed about limit
// of them. It returns the last key accounted for, or nil at the end of the range.
func (d *Draft) Scan(keys kv.Range, limit int, use func(key []byte)) (reached []byte) {
	var own [][]byte
	for _, w := range d.writes {
		if !w.Delete && keys.Contains(w.Key) {
			own = append(own, w.Key)
		}
	}
	slices.SortFunc(own, bytes.Compare)
	d.ranges = append(d.ranges, keys)
	for scan := (kv.Scan{Range: keys, KeysOnly: true}); d.Failed == nil && !scan.Range.Empty(); {
		var page kv.Page
		scan.Limit = min(limit, wire.MaxScanRows)
		if page, d.Failed = d.node.Scan(d.At.Version, &scan); d.Failed != nil {
			break
		}
		var found [][]byte
		for _, row := range page.Rows {
			if _, written := d.writes[string(row.Key)]; !written && d.Sees(row.Deadline) {
				found = append(found, row.Key)
			}
		}
		for ; len(own) > 0 && (len(page.Reached) == 0 || bytes.Compare(own[0], page.Reached) <= 0); own = own[1:] {
			found = append(found, own[0])
		}
		slices.SortFunc(found, bytes.Compare)
		for _, key := range found {
			use(key)
		}
		if len(page.Reached) == 0 {
			break
		}
		if limit -= len(page.Rows); limit <= 0 {
			return page.Reached
		}
		scan.Range.Start = kv.Successor(page.Reached)
	}
	return nil
}

// cut returns the writes since the last cut, in key order.
func (d *Draft) cut() []kv.Write {
	slices.SortFunc(d.uncut, bytes.Compare)
	d.uncut = slices.CompactFunc(d.uncut, bytes.Equal)
	writes := make([]kv.Write, len(d.uncut))
	for i, key := range d.uncut {
		writes[i] = d.writes[string(key)]
	}
	d.uncut = d.uncut[:0]
	return writes
}

// Build returns what is to be certified.
func (d *Draft) Build() (*kv.Txn, error) { return d.build(d.cut()) }

func (d *Draft) build(writes []kv.Write) (*kv.Txn, error) {
	slices.Sort(d.reads)
	d.reads = slices.Compact(d.reads)
	built := &kv.Txn{ID: kv.NewTxnID(), Snapshot: d.At.Version, Reads: d.reads, Ranges: kv.MergeRanges(d.ranges), Writes: writes}
	if d.At.Time != 0 {
		built.Expires = d.expires
	}
	size := d.bytes
	for _, keys := range built.Ranges {
		size += len(keys.Start) + len(keys.End)
	}
	return built, kv.CheckTxn(max(len(built.Reads), len(built.Writes))+len(built.Ranges), size)
}
