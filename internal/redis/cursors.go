package redis

import (
	"math/rand/v2"
	"sync"

	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	maxCursorBytes = 4 * units.MiB
	cursorOverhead = 96
)

// cursors remembers where scans stand, since a key does not fit in 64 bits. Each scan
// keeps its last two, so that a request can be repeated. The oldest make room.
type cursors struct {
	mu           sync.Mutex
	places       map[uint64]place
	oldest, next uint64
	bytes        int
}

type place struct {
	after    string
	previous uint64
}

// newCursors starts at random, so that another node's cursor is refused, and stays
// within the 53 bits that every language's numbers have.
func newCursors() *cursors {
	first := 1<<40 + rand.Uint64N(1<<52)
	return &cursors{places: map[uint64]place{}, oldest: first, next: first}
}

// find returns the last key that a scan has passed.
func (cs *cursors) find(cursor uint64) (after string, known bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	p, known := cs.places[cursor]
	return p.after, known
}

func (cs *cursors) advance(from uint64, after []byte) (cursor uint64) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.drop(cs.places[from].previous)
	for cs.bytes += cursorOverhead + len(after); cs.bytes > maxCursorBytes; cs.oldest++ {
		cs.drop(cs.oldest)
	}
	cs.places[cs.next] = place{string(after), from}
	cs.next++
	return cs.next - 1
}

func (cs *cursors) drop(cursor uint64) {
	if p, known := cs.places[cursor]; known {
		cs.bytes -= cursorOverhead + len(p.after)
		delete(cs.places, cursor)
	}
}
