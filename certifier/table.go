package certifier

import (
	"math/bits"
	"math/rand/v2"
)

// scatter keeps clients from choosing hashes that crowd one part of a table. It decides
// where an entry lies, never whether it is found.
var scatter = rand.Uint64() | 1

// table finds 32-bit values by 64-bit hash, with linear probing. It keeps only a byte of
// each hash, so its user says what a value's hash is. The zero table is empty.
type table struct {
	tags   []uint8 // zero for a free slot
	values []uint32
	len    int
}

// slotsFor leaves a fifth of the slots free, and at least one.
func slotsFor(entries int) int { return entries + entries/4 + 1 }

func newTable(entries int) table {
	return table{tags: make([]uint8, slotsFor(entries)), values: make([]uint32, slotsFor(entries))}
}

func tagOf(hash uint64) uint8 { return max(uint8(hash), 1) }

// slot returns where the value that matches is, or else the free slot where it belongs.
func (t *table) slot(hash uint64, matches func(value uint32) bool) (i int, found bool) {
	home, _ := bits.Mul64(hash*scatter, uint64(len(t.tags)))
	tags, tag := t.tags, tagOf(hash)
	for i = int(home); tags[i] != 0; {
		if tags[i] == tag && matches(t.values[i]) {
			return i, true
		}
		if i++; i == len(tags) {
			i = 0
		}
	}
	return i, false
}

func (t *table) get(hash uint64, matches func(value uint32) bool) (value uint32, found bool) {
	if t.len == 0 {
		return 0, false
	}
	i, found := t.slot(hash, matches)
	if !found {
		return 0, false
	}
	return t.values[i], true
}

// set adds a value, or puts it in place of the one that matches. It needs reserved room.
func (t *table) set(hash uint64, value uint32, matches func(value uint32) bool) (old uint32, replaced bool) {
	i, replaced := t.slot(hash, matches)
	if replaced {
		old = t.values[i]
	} else {
		t.tags[i] = tagOf(hash)
		t.len++
	}
	t.values[i] = value
	return old, replaced
}

// never is the match for a value that is known to be new.
func never(uint32) bool { return false }

// reserve makes room for more entries.
func (t *table) reserve(more int, hashOf func(value uint32) uint64) {
	if slotsFor(t.len+more) > len(t.tags) {
		t.resize(t.len+max(more, t.len), hashOf)
	}
}

// trim gives back the room that is not in use.
func (t *table) trim(hashOf func(value uint32) uint64) {
	if wasteful(slotsFor(t.len), len(t.tags)) {
		t.resize(t.len, hashOf)
	}
}

func (t *table) resize(entries int, hashOf func(value uint32) uint64) {
	resized := newTable(entries)
	for value := range t.all {
		resized.set(hashOf(value), value, never)
	}
	*t = resized
}

func (t *table) all(yield func(value uint32) bool) {
	for i, tag := range t.tags {
		if tag != 0 && !yield(t.values[i]) {
			return
		}
	}
}

func (t *table) heapBytes() int { return cap(t.tags) + 4*cap(t.values) }
