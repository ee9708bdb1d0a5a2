package mvstore

import (
	"sort"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Heap taken beside the bytes of keys and values: by a chain with its slots in
// the table and the eviction queues, by a deadline, and by a superseded version
// with its retirement.
const (
	chainOverhead    = 96
	deadlineOverhead = 32
	oldOverhead      = 96
)

type version struct {
	value    []byte // nil for a delete
	at       kv.Version
	deadline kv.Time
}

func newVersion(value []byte, present bool, at kv.Version, deadline kv.Time) version {
	if !present {
		return version{at: at}
	}
	return version{value: append([]byte{}, value...), at: at, deadline: deadline}
}

// oldSize uses the capacity because that is what the allocator set aside.
func (v *version) oldSize() int { return oldOverhead + cap(v.value) }

func (c *chain) size() int {
	newest := c.newest()
	size := chainOverhead + len(c.key()) + cap(newest.value)
	if newest.deadline != 0 {
		size += deadlineOverhead
	}
	return size
}

func (c *chain) push(v version) { c.set(append(c.older(), c.newest()), v) }

func (c *chain) at(snapshot, applied, floor kv.Version) kv.Item {
	if c.written <= snapshot {
		presence := kv.Present
		if c.deleted() {
			presence = kv.Absent
		}
		return kv.Item{Presence: presence, Value: c.value(), From: c.written, Until: applied, Newest: true, Deadline: c.deadline()}
	}
	next, older := c.written, c.older()
	i := sort.Search(len(older), func(i int) bool { return older[i].at > snapshot })
	if i < len(older) {
		next = older[i].at
	}
	if i > 0 {
		return older[i-1].item(next-1, false)
	}
	if c.born && snapshot >= floor {
		return kv.Item{Presence: kv.Absent, From: floor, Until: next - 1}
	}
	// A snapshot below the held run is a miss, not an absent key.
	return kv.Item{Presence: kv.NotHeld}
}

func (v *version) item(until kv.Version, newest bool) kv.Item {
	item := kv.Item{Presence: kv.Present, Value: v.value, From: v.at, Until: until, Newest: newest, Deadline: v.deadline}
	if v.value == nil {
		item.Presence = kv.Absent
	}
	return item
}

// trim drops the versions that no snapshot from horizon on can see, and returns
// their size. Rule 4: they go oldest first, and the newest always stays.
func (c *chain) trim(horizon kv.Version) (freed int) {
	older, newest := c.older(), c.newest()
	for len(older) > 0 {
		successor := newest.at
		if len(older) > 1 {
			successor = older[1].at
		}
		if successor > horizon {
			break
		}
		freed += older[0].oldSize()
		older[0] = version{}
		older, c.born = older[1:], false
	}
	c.set(older, newest)
	return freed
}
