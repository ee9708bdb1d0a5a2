package redis

import (
	"bytes"
	"maps"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
)

// txn is one attempt at a transaction. After a failure its reads find nothing, and
// the attempt is thrown away with its replies.
type txn struct {
	node     *service.Service
	snapshot kv.Version
	// Keys are gone by logTime, and commands count from now.
	logTime, now kv.Time
	// shared says that it is a lane's.
	shared bool

	reads  []uint64
	ranges []kv.Range
	writes map[string]kv.Write
	bytes  int
	// expires is the first deadline among the keys that it saw, and overdue the last
	// among them that has passed by now.
	expires, overdue kv.Time
	// outdated says that it has learnt of a write that may be after its snapshot.
	outdated bool
	failed   error

	key  [1][]byte
	item [1]kv.Item
}

func (t *txn) begin(node *service.Service, at service.Moment) {
	*t = txn{node: node, snapshot: at.Version, logTime: at.Time, now: node.Now(), shared: t.shared, reads: t.reads[:0]}
}

// end lets go of the values, and of what a large transaction grew.
func (t *txn) end() {
	if *t = (txn{shared: t.shared, reads: t.reads}); cap(t.reads) > maxRunSteps {
		t.reads = nil
	}
}

// get returns a key as the write that would set it. A missing one has a nil Value.
func (t *txn) get(key []byte) (current kv.Write) {
	t.key[0] = key
	t.getEach(t.key[:], func(found kv.Write) { current = found })
	return current
}

// getEach is get for each of keys, in order. use may write.
func (t *txn) getEach(keys [][]byte, use func(kv.Write)) {
	items := t.item[:]
	if len(keys) > 1 {
		items = make([]kv.Item, min(len(keys), wire.MaxReadKeys))
	}
	for next, read := 0, 0; len(keys) > 0 && t.failed == nil; keys, next = keys[1:], next+1 {
		if own, written := t.writes[string(keys[0])]; written {
			use(own)
			continue
		}
		if next >= read {
			if read, t.failed = t.node.Read(t.snapshot, keys, items); t.failed != nil {
				return
			}
			next = 0
		}
		item, found := &items[next], kv.Write{Key: keys[0]}
		if t.reads = append(t.reads, kv.Hash(keys[0])); item.Presence == kv.Present && t.sees(item.Deadline) {
			found.Value, found.Deadline = item.Value, item.Deadline
		}
		use(found)
	}
}

// sees reports whether a key with a deadline is still there, and if so notes that.
func (t *txn) sees(deadline kv.Time) bool {
	if deadline.Before(t.logTime) {
		return false
	}
	if t.expires = t.expires.Sooner(deadline); deadline.Before(t.now) {
		t.overdue = max(t.overdue, deadline)
	}
	return true
}

// put keeps w's key and value, which must not change until the transaction has ended.
func (t *txn) put(w kv.Write) {
	if t.writes == nil {
		t.writes = map[string]kv.Write{}
	}
	if before, written := t.writes[string(w.Key)]; written {
		t.bytes -= len(before.Key) + len(before.Value)
	}
	t.writes[string(w.Key)], t.bytes = w, t.bytes+len(w.Key)+len(w.Value)
	if t.failed == nil {
		t.failed = kv.CheckTxn(len(t.writes), t.bytes)
	}
}

func (t *txn) remove(key []byte) { t.put(kv.Write{Key: key, Delete: true}) }

// scan calls use with the keys of a range, in order, until it has passed about limit
// of them. It returns the last key accounted for, or nil at the end of the range.
func (t *txn) scan(keys kv.Range, limit int, use func(key []byte)) (reached []byte) {
	var own [][]byte
	for _, w := range t.writes {
		if !w.Delete && keys.Contains(w.Key) {
			own = append(own, w.Key)
		}
	}
	slices.SortFunc(own, bytes.Compare)
	t.ranges = append(t.ranges, keys)
	for scan := (kv.Scan{Range: keys, KeysOnly: true}); t.failed == nil && !scan.Range.Empty(); {
		var page kv.Page
		scan.Limit = min(limit, wire.MaxScanRows)
		if page, t.failed = t.node.Scan(t.snapshot, &scan); t.failed != nil {
			break
		}
		var found [][]byte
		for _, row := range page.Rows {
			if _, written := t.writes[string(row.Key)]; !written && t.sees(row.Deadline) {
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

// build returns what is to be certified.
func (t *txn) build() (*kv.Txn, error) {
	slices.Sort(t.reads)
	t.reads = slices.Compact(t.reads)
	built := &kv.Txn{ID: kv.NewTxnID(), Snapshot: t.snapshot, Reads: t.reads, Ranges: kv.MergeRanges(t.ranges)}
	if t.logTime != 0 {
		built.Expires = t.expires
	}
	built.Writes = slices.SortedFunc(maps.Values(t.writes), func(a, b kv.Write) int { return bytes.Compare(a.Key, b.Key) })
	size := t.bytes
	for _, keys := range built.Ranges {
		size += len(keys.Start) + len(keys.End)
	}
	return built, kv.CheckTxn(max(len(built.Reads), len(built.Writes))+len(built.Ranges), size)
}
