package mvstore

import (
	"fmt"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func noPins(string) bool { return false }

func numbered(i int) []byte { return fmt.Appendf(nil, "key:%012d", i) }

// cache reads through a store that has room for a fixed number of keys.
type cache struct {
	store *Store
	limit int
}

func newCache(keys int) *cache {
	return &cache{store: New(1, noPins), limit: keys * (chainOverhead + len(numbered(0)))}
}

// read reads the keys from first up to end, and returns how many it missed.
func (c *cache) read(first, end int) (misses int) {
	for i := first; i < end; i++ {
		if key := numbered(i); c.store.Read(0, key, 0, 0).Presence == kv.NotHeld {
			misses++
			c.store.Insert(0, key, &kv.Item{Presence: kv.Absent})
			c.store.Evict(c.limit)
		}
	}
	return misses
}

func TestASweepDoesNotFlushTheHotKeys(t *testing.T) {
	const room, hot = 1000, 800
	c := newCache(room)
	c.read(0, hot)
	c.read(0, hot)
	c.read(hot, 50*room)
	if misses := c.read(0, hot); misses > 0 {
		t.Errorf("the sweep displaced %d of %d hot keys", misses, hot)
	}
	if held := c.store.Usage().CachedKeys; held != room {
		t.Errorf("%d keys are held, with room for %d", held, room)
	}
}

func TestNewHotKeysDisplaceTheOldOnes(t *testing.T) {
	const room, hot = 1000, 600
	c := newCache(room)
	for range 5 {
		c.read(0, room)
	}
	for range 10 {
		c.read(room, room+hot)
	}
	if misses := c.read(room, room+hot); misses > hot/20 {
		t.Errorf("after ten rounds, %d of %d hot keys still miss", misses, hot)
	}
}

func TestAPeekIsNotAUse(t *testing.T) {
	c := newCache(2)
	c.read(0, 2)
	c.store.Read(0, numbered(0), 0, 0)
	c.store.Peek(0, numbered(1), 0, 0)
	c.read(2, 3)
	if read, peeked := c.store.Holds(0, numbered(0)), c.store.Holds(0, numbered(1)); !read || peeked {
		t.Errorf("the key that was read is held: %v; the one that was peeked at: %v", read, peeked)
	}
}
