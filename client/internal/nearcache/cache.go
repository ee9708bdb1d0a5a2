// Package nearcache holds a client's values and function results, each with the
// interval of versions over which it is known to hold. It does no I/O.
//
// Invariant: nothing that an open entry was made from has been written after its
// interval and up to Through, so it holds at least that far. Through moves only over
// an unbroken run of changes, and only after they have closed the entries they touch.
package nearcache

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
)

const (
	versionsPerID = 4
	// The memory of an entry, and of each read of a result, beside their own bytes.
	entryOverhead = 288
	indexOverhead = 96
	// recentShare is the part of the memory that recent changes take: 1/16.
	recentShare = 16
)

// ID names a key or, if Function is set, a call of it with the arguments in Key.
type ID struct{ Function, Key string }

// Entry is one version of a key or result. Its exported fields are never modified.
type Entry struct {
	// Value is nil for an absent key.
	Value []byte
	// Deadline is the key's, or the first among the keys that a result was made from.
	Deadline kv.Time
	// Reads is nil for a key.
	Reads *kv.ReadSet
	// Covered says that the cache hears of writes to all that it was made from.
	Covered bool

	from  kv.Version
	until atomic.Uint64
	open  atomic.Bool
}

// interval is where e holds, given a Through that was read before e was found.
func (e *Entry) interval(through kv.Version) kv.Interval {
	if !e.open.Load() { // first, as closing sets until and then this
		through = 0
	}
	return kv.Interval{From: e.from, Until: max(through, kv.Version(e.until.Load()))}
}

// versions is the entries of one ID, newest first. A slice would cost a lookup one more
// miss in the processor's caches.
type versions [versionsPerID]*Entry

func (v *versions) all() []*Entry {
	if n := slices.Index(v[:], nil); n >= 0 {
		return v[:n]
	}
	return v[:]
}

// Cache is safe for concurrent use. A lookup takes no lock.
type Cache struct {
	prefixes []string
	entries  *otter.Cache[ID, versions]
	through  atomic.Uint64
	logTime  atomic.Int64 // not before that of through
	evicted  ghosts

	mu      sync.Mutex
	recent  recent
	readers index
	moved   chan struct{} // closed when through moves; nil if nobody waits
}

// New returns a cache of about limitBytes that will hear of the changes after a
// version, to the keys with any of prefixes or, if there are none, to all keys.
func New(limitBytes int64, prefixes []string, after kv.Version) *Cache {
	c := &Cache{
		prefixes: prefixes, evicted: newGhosts(limitBytes), readers: newIndex(),
		recent: recent{after: after, limitBytes: int(min(limitBytes/recentShare, maxRecentBytes))},
	}
	c.through.Store(uint64(after))
	c.entries = otter.Must(&otter.Options[ID, versions]{
		MaximumWeight: uint64(limitBytes - int64(c.recent.limitBytes) - c.evicted.bytes()),
		Weigher:       weigh,
		OnDeletion:    c.forget,
	})
	return c
}

func weigh(id ID, held versions) uint32 {
	size := len(id.Key)
	for _, e := range held.all() {
		if size += entryOverhead + cap(e.Value); e.Reads != nil {
			size += (&kv.Result{Reads: *e.Reads}).Bytes() + indexOverhead*(len(e.Reads.Hashes)+len(e.Reads.Ranges))
		}
	}
	return uint32(min(size, math.MaxUint32))
}

func (c *Cache) forget(event otter.DeletionEvent[ID, versions]) {
	if event.WasEvicted() {
		c.evicted.add(event.Key)
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, e := range event.Value.all() {
			c.close(e, 0) // not at Through: changes have passed it by since it left the table
		}
	}
}

// Through returns the version up to which every change has been heard of.
func (c *Cache) Through() kv.Version { return kv.Version(c.through.Load()) }

// Bytes returns the accounted size of the entries.
func (c *Cache) Bytes() int64 {
	c.entries.CleanUp()
	return int64(c.entries.WeightedSize())
}

// Covers reports whether the cache hears of writes to key.
func (c *Cache) Covers(key string) bool { return kv.HasAnyPrefix(key, c.prefixes) }

// CoversRange reports whether it hears of all writes within keys.
func (c *Cache) CoversRange(keys kv.Range) bool {
	return kv.HasAnyPrefix(commonPrefix(keys), c.prefixes)
}

// Find returns the newest entry that holds at some version in wanted, and where it
// holds. It returns nil if there is none.
func (c *Cache) Find(id ID, wanted kv.Interval) (*Entry, kv.Interval) {
	through := c.Through()
	held, _ := c.entries.GetIfPresent(id)
	for _, e := range held.all() {
		if holds := e.interval(through); holds.Overlaps(wanted) && !e.Deadline.Before(kv.Time(c.logTime.Load())) {
			return e, holds
		}
	}
	return nil, kv.Interval{}
}

// Add stores e, which holds over an interval and is not to be used again. If it is
// Covered, the interval grows until something that it was made from is written. Add
// reports whether another entry contradicts e.
func (c *Cache) Add(id ID, e *Entry, holds kv.Interval) (contradicted bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	through, open := c.Through(), false
	if e.Covered {
		// The change that ends it may have overtaken the reply that brought it.
		holds.Until, open = c.recent.extend(holds.Until, through, func(key []byte) bool {
			return e.Reads == nil && string(key) == id.Key || e.Reads != nil && e.Reads.Includes(key)
		})
	}
	kept := []*Entry{e}
	before, _ := c.entries.GetEntryQuietly(id)
	for _, other := range before.Value.all() {
		theirs := other.interval(through)
		if !theirs.Overlaps(holds) {
			kept = append(kept, other)
			continue
		}
		if !bytes.Equal(other.Value, e.Value) {
			contradicted = true
		} else if theirs.From <= holds.From && theirs.Until >= holds.Until && (other.open.Load() || !open) {
			return false // it adds nothing
		}
		c.close(other, through)
	}
	e.from = holds.From
	e.until.Store(uint64(holds.Until))
	if e.open.Store(open); open {
		c.readers.add(e)
	}
	slices.SortFunc(kept, func(a, b *Entry) int { return cmp.Compare(b.from, a.from) })
	var after versions
	if copy(after[:], kept) < len(kept) {
		c.close(kept[versionsPerID], through)
	}
	c.entries.Set(id, after)
	return contradicted
}

// close stops an entry's interval from growing past last. c.mu is held.
func (c *Cache) close(e *Entry, last kv.Version) {
	if e.open.Load() {
		e.until.Store(max(e.until.Load(), uint64(last)))
		e.open.Store(false)
		c.readers.remove(e)
	}
}
