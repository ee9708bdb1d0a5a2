package client

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ramdur/ramdur/client/internal/nearcache"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Bound says how far from current a relaxed read may be when its transaction
// commits. Times are by the cluster's clock.
type Bound struct {
	kind  kv.BoundKind
	limit time.Duration
	group *byte // its address tells one drift bound from another
	err   error
}

func newBound(kind kv.BoundKind, d time.Duration) Bound {
	if d < 0 {
		return Bound{err: fmt.Errorf("%w: the bound is %v; it must not be negative", ErrInvalid, d)}
	}
	return Bound{kind: kind, limit: d}
}

// Within allows a value that was overwritten less than d before the commit.
func Within(d time.Duration) Bound { return newBound(kv.BoundAge, d) }

// WithinValue allows a value that differs from the current one by less than
// tolerance, on the caller's word that the key changes by at most maxPerSecond for
// each second between two writes. The store never looks at the value.
func WithinValue(tolerance, maxPerSecond float64) Bound {
	seconds := tolerance / maxPerSecond
	if tolerance < 0 || maxPerSecond <= 0 || math.IsNaN(seconds) {
		return Bound{err: fmt.Errorf("%w: WithinValue(%v, %v): the tolerance must not be negative, and the rate must be more than zero", ErrInvalid, tolerance, maxPerSecond)}
	}
	return newBound(kv.BoundSpan, time.Duration(min(seconds, kv.MaxTTL.Seconds())*float64(time.Second)))
}

// Drift returns a bound for a group: the reads of a transaction that are given this
// very value. None of their values may have been written d or more after another was
// overwritten; with zero they are of one snapshot. Alone, it does not say how old
// they are; add Within for that.
func Drift(d time.Duration) Bound {
	b := newBound(kv.BoundDrift, d)
	b.group = new(byte)
	return b
}

// GetRelaxed is Get, but a later write to the key aborts an update only if the value
// is then outside one of the bounds. With a near cache the value may also be from
// another snapshot than the transaction's other reads. So the transaction is no longer
// serializable with respect to this key: do not write back what was read this way.
//
// Bounds are checked when writes are committed. In a read-only transaction or a
// cacheable function, GetRelaxed is Get.
func (tx *Tx) GetRelaxed(key string, bound Bound, more ...Bound) ([]byte, error) {
	bounds := append([]Bound{bound}, more...)
	for _, b := range bounds {
		if b.err != nil {
			return nil, b.err
		}
	}
	_, added := tx.adds[key]
	if _, written := tx.writes[key]; written || added || tx.readOnly || tx.ended || tx.frame != nil {
		return tx.Get(key)
	}
	if err := cmp.Or(kv.CheckKey(len(key)), kv.CheckTxn(tx.keys+len(bounds), tx.bytes)); err != nil {
		return nil, err
	}
	item, err := tx.readRelaxed(key, slices.ContainsFunc(bounds, func(b Bound) bool { return b.limit == 0 }))
	if err != nil {
		return nil, err
	}
	tx.keys += len(bounds)
	for _, b := range bounds {
		read := kv.RelaxedRead{Hash: kv.HashString(key), From: item.From, Until: item.Until, Kind: b.kind, Bound: b.limit}
		if b.group != nil {
			if read.Group = slices.Index(tx.groups, b.group) + 1; read.Group == 0 {
				tx.groups = append(tx.groups, b.group)
				read.Group = len(tx.groups)
			}
		}
		tx.relaxed = append(tx.relaxed, read)
	}
	if item.Presence == kv.Absent {
		return nil, ErrNotFound
	}
	return item.Value, nil
}

// readRelaxed takes the newest value in the cache, whatever the snapshot, unless a
// bound is exact.
func (tx *Tx) readRelaxed(key string, exact bool) (item kv.Item, err error) {
	if cache := tx.session.cache; cache != nil && !exact && tx.open() {
		if e, holds := cache.Find(nearcache.ID{Key: key}, kv.Interval{From: tx.oldest, Until: kv.Always.Until}); e != nil {
			tx.db.stats.keys.hits.RecordHits(1)
			raise(&tx.session.seen, holds.From)
			return itemOf(e, holds, nil), nil
		}
	}
	err = tx.read([]string{key}, []int{0}, nil, func(_ int, found kv.Item) { item = found })
	return item, err
}
