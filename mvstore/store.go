// Package mvstore is a vnode's multiversion table.
//
// Invariant (no holes): what it holds for a key is an unbroken run of that
// key's versions, ending at the newest. The caller keeps its part by appending
// every write to a key that is held; the store keeps Rule 4, removing versions
// only from the old end.
//
// Read, Peek and Prefetch are safe at any time, and lock one partition at a time.
// All other methods are for a single writer. Stored values are never modified,
// so a reader may keep them.
//
// The package is a part of the servers. Applications use package client.
package mvstore

import (
	"slices"
	"strings"
	"sync"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Mode says how a partition is held.
type Mode uint8

const (
	// Cached: some keys are held, and any of them may be evicted.
	Cached Mode = iota
	// Loading: nothing is evicted, but keys may still be missing.
	Loading
	// Whole: nothing is evicted, and a key that is not held does not exist.
	Whole
)

// Store holds version chains, in one table per partition.
type Store struct {
	tables []table
	pinned func(key string) bool

	retired queue[retirement] // in version order
	cache   policy
	usage   Usage
}

type table struct {
	mu     sync.RWMutex // readers share it; the writer needs it only to write
	chains index
	mode   Mode
	// floor is the oldest snapshot at which a Whole table knows that a key it
	// does not hold was absent.
	floor kv.Version
	bytes int // of keys and newest versions
}

// Usage is an estimate of the heap that the store occupies.
type Usage struct {
	OwnedBytes, cachedBytes int // keys and newest versions
	OldBytes                int // superseded versions
	OwnedKeys, CachedKeys   int
}

// Bytes returns the total.
func (u Usage) Bytes() int { return u.OwnedBytes + u.cachedBytes + u.OldBytes }

// New returns an empty store with every partition Cached. A key for which
// pinned returns true is never removed.
func New(partitions int, pinned func(key string) bool) *Store {
	s := &Store{tables: make([]table, partitions), pinned: pinned}
	for p := range s.tables {
		s.tables[p].chains = newIndex(0)
	}
	return s
}

// Read returns key at snapshot, or a NotHeld item. The caller must have
// appended everything up to applied, which is at least snapshot.
func (s *Store) Read(partition int, key []byte, snapshot, applied kv.Version) kv.Item {
	return s.tables[partition].read(key, snapshot, applied, true)
}

// Peek is Read, but does not count as a use of the key.
func (s *Store) Peek(partition int, key []byte, snapshot, applied kv.Version) kv.Item {
	return s.tables[partition].read(key, snapshot, applied, false)
}

func (t *table) read(key []byte, snapshot, applied kv.Version, use bool) kv.Item {
	t.mu.RLock()
	defer t.mu.RUnlock()
	c := t.chains.find(key)
	if c == nil {
		// Below the floor the key may have had a version that is now collected.
		if t.mode == Whole && snapshot >= t.floor {
			return kv.Item{Presence: kv.Absent, From: t.floor, Until: applied, Newest: true}
		}
		return kv.Item{Presence: kv.NotHeld}
	}
	if use && t.mode == Cached {
		c.touch()
	}
	return c.at(snapshot, applied, t.floor)
}

// Holds reports whether key has a chain.
func (s *Store) Holds(partition int, key []byte) bool {
	return s.tables[partition].chains.find(key) != nil
}

// Append adds the newest version of a key, copying it. Its expiry must be resolved.
func (s *Store) Append(partition int, w *kv.Write, at kv.Version) {
	t := &s.tables[partition]
	v := newVersion(w.Value, !w.Delete, at, w.Deadline)
	c := t.chains.find(w.Key)
	if c == nil {
		c = s.create(partition, w.Key, v, t.mode == Whole)
	} else {
		before, superseded := c.size(), c.newest()
		s.usage.OldBytes += superseded.oldSize()
		t.mu.Lock()
		c.push(v)
		t.mu.Unlock()
		s.charge(t, c.size()-before, 0)
	}
	if c.older() != nil || w.Delete {
		s.retire(c)
	}
}

// Insert starts a chain with a version that came from another node, copying it.
// The caller must know that no later write has been dropped. A key that is
// already held keeps its chain, and a Whole partition knows better.
func (s *Store) Insert(partition int, key []byte, item *kv.Item) {
	if s.tables[partition].mode != Whole && !s.Holds(partition, key) {
		s.create(partition, key, newVersion(item.Value, item.Presence == kv.Present, item.From, item.Deadline), false)
	}
}

func (s *Store) create(partition int, key []byte, v version, born bool) *chain {
	t := &s.tables[partition]
	c := newChain(key, v)
	c.partition, c.born = uint16(partition), born
	t.fit()
	t.mu.Lock()
	t.chains.add(tagOf(key), c)
	t.mu.Unlock()
	s.charge(t, c.size(), 1)
	if t.mode == Cached {
		s.cache.admit(c)
	}
	return c
}

// remove drops every version of a key at once, which leaves no hole.
func (s *Store) remove(c *chain) {
	t := &s.tables[c.partition]
	t.mu.Lock()
	t.chains.remove(c)
	if t.mode == Whole {
		t.floor = max(t.floor, c.written)
	}
	t.mu.Unlock()
	s.charge(t, -c.size(), -1)
	s.usage.OldBytes -= c.trim(c.written)
	c.set(nil, version{at: c.written}) // a queue may hold the chain for a while
	s.cache.forget(c)
	t.fit()
}

// fit leaves the index with room for another key, and not much more. Readers go on
// while it is copied.
func (t *table) fit() {
	if t.chains.full() || t.chains.sparse() {
		chains := t.chains.resized()
		t.mu.Lock()
		t.chains = chains
		t.mu.Unlock()
	}
}

func (s *Store) charge(t *table, bytes, keys int) {
	t.bytes += bytes
	if t.mode == Cached {
		s.usage.cachedBytes += bytes
		s.usage.CachedKeys += keys
	} else {
		s.usage.OwnedBytes += bytes
		s.usage.OwnedKeys += keys
	}
}

// Mode returns how a partition is held.
func (s *Store) Mode(partition int) Mode { return s.tables[partition].mode }

// Covers reports whether every key that the partition had at snapshot has a chain.
func (s *Store) Covers(partition int, snapshot kv.Version) bool {
	t := &s.tables[partition]
	return t.mode == Whole && t.floor <= snapshot
}

// SetMode changes how a partition is held. Its chains stay, being valid in any
// mode. For Whole, since is the snapshot at which it was loaded.
func (s *Store) SetMode(partition int, mode Mode, since kv.Version) {
	t := &s.tables[partition]
	bytes, keys := t.bytes, t.chains.len
	s.charge(t, -bytes, -keys)
	t.mu.Lock()
	t.mode, t.floor = mode, max(t.floor, since)
	t.mu.Unlock()
	s.charge(t, bytes, keys)

	var enlist []*chain
	for c := range t.chains.all() {
		if mode == Cached && c.place == unqueued || mode == Whole && c.deleted() {
			enlist = append(enlist, c)
		}
	}
	slices.SortFunc(enlist, func(a, b *chain) int { return strings.Compare(a.key(), b.key()) }) // so that a simulation replays
	for _, c := range enlist {
		if mode == Cached {
			s.cache.admit(c)
		} else {
			s.retire(c)
		}
	}
}

// Keys returns the keys held in a partition, in no particular order.
func (s *Store) Keys(partition int) []string {
	chains := &s.tables[partition].chains
	keys := make([]string, 0, chains.len)
	for c := range chains.all() {
		keys = append(keys, c.key())
	}
	return keys
}

// PartitionBytes returns the size of a partition's keys and newest versions.
func (s *Store) PartitionBytes(partition int) int { return s.tables[partition].bytes }

// Usage returns the store's size.
func (s *Store) Usage() Usage { return s.usage }
