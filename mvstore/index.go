package mvstore

import (
	"hash/maphash"
	"iter"
	"math/bits"
)

// seed keeps clients from choosing keys that collide.
var seed = maphash.MakeSeed()

// tag is a key's hash, and never zero.
type tag uint32

func tagOf(key []byte) tag { return tag(maphash.Bytes(seed, key))<<1 | 1 }

// index finds chains by key, with linear probing. A lookup is bound by its misses in the
// CPU's caches, and this has one before the chain, where Go's map has several. It also
// takes half the memory, and gives that back.
type index struct {
	tags   []tag // zero for a free slot; their number is a power of two
	chains []*chain
	len    int
}

// newIndex has room for more than keys.
func newIndex(keys int) index {
	slots := 1 << bits.Len(uint(keys+keys/3+1))
	return index{tags: make([]tag, slots), chains: make([]*chain, slots)}
}

func (x *index) home(t tag) int { return int(t>>1) & (len(x.tags) - 1) }
func (x *index) next(i int) int { return (i + 1) & (len(x.tags) - 1) }

func (x *index) find(key []byte) *chain {
	t := tagOf(key)
	for i := x.home(t); x.tags[i] != 0; i = x.next(i) {
		if x.tags[i] == t && x.chains[i].key() == string(key) {
			return x.chains[i]
		}
	}
	return nil
}

// add needs a key that is not there, and an index that is not full.
func (x *index) add(t tag, c *chain) {
	i := x.home(t)
	for x.tags[i] != 0 {
		i = x.next(i)
	}
	x.tags[i], x.chains[i] = t, c
	x.len++
}

// remove needs a chain that is there. Those after it move up, so that no search ends
// at a free slot before its key.
func (x *index) remove(c *chain) {
	free, mask := x.home(tagOf([]byte(c.key()))), len(x.tags)-1
	for x.chains[free] != c {
		free = x.next(free)
	}
	for i := x.next(free); x.tags[i] != 0; i = x.next(i) {
		if (i-x.home(x.tags[i]))&mask >= (i-free)&mask {
			x.tags[free], x.chains[free], free = x.tags[i], x.chains[i], i
		}
	}
	x.tags[free], x.chains[free] = 0, nil
	x.len--
}

func (x *index) full() bool   { return 4*(x.len+1) > 3*len(x.tags) }
func (x *index) sparse() bool { return len(x.tags) > smallSize && 4*x.len < len(x.tags) }

// resized returns a copy that is neither full nor sparse.
func (x *index) resized() index {
	fitting := newIndex(x.len + 1)
	for i, t := range x.tags {
		if t != 0 {
			fitting.add(t, x.chains[i])
		}
	}
	return fitting
}

func (x *index) all() iter.Seq[*chain] {
	return func(yield func(*chain) bool) {
		for _, c := range x.chains {
			if c != nil && !yield(c) {
				return
			}
		}
	}
}
