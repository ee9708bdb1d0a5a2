package nearcache

import (
	"bytes"
	"errors"
	"sort"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	maxRecentBytes = 4 * units.MiB
	changeOverhead = 64
)

// ErrGap means that changes are missing before a batch. Nothing is extended until
// they have been applied, or given up with Skip.
var ErrGap = errors.New("a batch of changes is missing")

// Apply takes the next batch of changes.
func (c *Cache) Apply(batch *wire.Changes) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if batch.After != c.Through() {
		return ErrGap
	}
	for _, change := range batch.Written {
		end := func(e *Entry) {
			// An entry may come from a node that was ahead, and so include this write.
			if uint64(change.Version) > e.until.Load() {
				c.close(e, change.Version-1)
			}
		}
		held, _ := c.entries.GetEntryQuietly(ID{Key: string(change.Key)})
		for _, e := range held.Value.all() {
			end(e)
		}
		c.readers.visit(change.Key, end)
		c.recent.add(change)
	}
	c.logTime.Store(int64(batch.Time))
	c.advance(batch.Through)
	return nil
}

// Skip gives up on the changes up to a version, and so closes every entry.
func (c *Cache) Skip(to kv.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if through := c.Through(); to > through {
		for held := range c.entries.Values() {
			for _, e := range held.all() {
				c.close(e, through)
			}
		}
		c.recent = recent{after: to, limitBytes: c.recent.limitBytes}
		c.advance(to)
	}
}

func (c *Cache) advance(through kv.Version) {
	if c.through.Store(uint64(through)); c.moved != nil {
		close(c.moved)
		c.moved = nil
	}
}

// Await gives the changes up to a version a short while to arrive.
func (c *Cache) Await(version kv.Version, patience time.Duration) {
	for timeout := time.After(patience); ; {
		c.mu.Lock()
		if c.moved == nil {
			c.moved = make(chan struct{})
		}
		moved := c.moved
		c.mu.Unlock()
		if c.Through() >= version {
			return
		}
		select {
		case <-moved:
		case <-timeout:
			return
		}
	}
}

// recent is every change after some version, as far back as its bytes allow.
type recent struct {
	after             kv.Version
	changes           []wire.Change
	bytes, limitBytes int
}

func (r *recent) add(change wire.Change) {
	r.changes = append(r.changes, wire.Change{Version: change.Version, Key: bytes.Clone(change.Key)})
	for r.bytes += changeOverhead + len(change.Key); r.bytes > r.limitBytes; r.changes = r.changes[1:] {
		r.after = r.changes[0].Version
		r.bytes -= changeOverhead + len(r.changes[0].Key)
		r.changes[0] = wire.Change{}
	}
}

// extend returns how far something holds that is known to until a version, and
// whether that is for as long as is known.
func (r *recent) extend(until, through kv.Version, ends func(key []byte) bool) (last kv.Version, open bool) {
	if until < r.after {
		return until, false
	}
	for _, change := range r.changes[sort.Search(len(r.changes), func(i int) bool { return r.changes[i].Version > until }):] {
		if ends(change.Key) {
			return change.Version - 1, false
		}
	}
	return max(until, through), true
}
