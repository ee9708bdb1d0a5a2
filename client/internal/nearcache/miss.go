package nearcache

import (
	"sync/atomic"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Cause is why a lookup missed.
type Cause uint8

// Causes is one more than the last of these.
const (
	Compulsory  Cause = iota // never cached
	Stale                    // cached, but not known to hold lately enough
	Capacity                 // evicted
	Consistency              // fresh enough, but not at the transaction's snapshot
	Causes
)

// Explain returns why there was no entry for a transaction whose freshness allows
// the versions from oldest on.
func (c *Cache) Explain(id ID, oldest kv.Version) Cause {
	through := c.Through()
	held, cached := c.entries.GetEntryQuietly(id)
	switch {
	case cached && held.Value[0].interval(through).Until >= oldest:
		return Consistency
	case cached:
		return Stale
	case c.evicted.has(id):
		return Capacity
	}
	return Compulsory
}

// ghosts has fingerprints of what was evicted. A newer one may displace an older,
// whose next miss then passes for compulsory.
type ghosts []atomic.Uint32

func newGhosts(limitBytes int64) ghosts { return make(ghosts, min(max(limitBytes/128, 1), 1<<22)) }

func (g ghosts) bytes() int64 { return 4 * int64(len(g)) }

func (g ghosts) slot(id ID) (*atomic.Uint32, uint32) {
	hash := kv.HashString(id.Function)*31 + kv.HashString(id.Key)
	return &g[(hash>>32)%uint64(len(g))], uint32(hash) | 1
}

func (g ghosts) add(id ID) {
	slot, mark := g.slot(id)
	slot.Store(mark)
}

func (g ghosts) has(id ID) bool {
	slot, mark := g.slot(id)
	return slot.Load() == mark
}
