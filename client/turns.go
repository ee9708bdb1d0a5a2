package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/kv"
)

// turnLimit is how long the others wait for one goroutine's turn. They go ahead
// after that, so a function that waits for another Update cannot deadlock.
const turnLimit = time.Second

// turns makes the goroutines of one DB that collide on a key retry one after the
// other, first come first served. A hot key then commits at the rate of a single
// writer, and a slow writer gets its turn. It has no bearing on correctness.
type turns struct {
	inUse atomic.Int32 // len(byKey), to keep the lock off the usual path
	mu    sync.Mutex
	byKey map[uint64]*turn
}

type turn struct {
	key     uint64
	holder  chan struct{} // full while it is someone's turn
	changes atomic.Uint32
	users   int
}

// acquire waits for a turn at the key with the given hash. It returns nil if it
// gave up waiting.
func (ts *turns) acquire(ctx context.Context, key uint64) *turn {
	ts.mu.Lock()
	t := ts.byKey[key]
	if t == nil {
		if ts.byKey == nil {
			ts.byKey = map[uint64]*turn{}
		}
		t = &turn{key: key, holder: make(chan struct{}, 1)}
		ts.byKey[key] = t
		ts.inUse.Add(1)
	}
	t.users++
	ts.mu.Unlock()

	for stuck := false; !stuck; {
		changes := t.changes.Load()
		select {
		case t.holder <- struct{}{}:
			t.changes.Add(1)
			return t
		case <-ctx.Done():
			stuck = true
		case <-time.After(turnLimit):
			stuck = t.changes.Load() == changes
		}
	}
	ts.leave(t)
	return nil
}

// release ends a turn; nil is none.
func (ts *turns) release(t *turn) {
	if t != nil {
		<-t.holder
		ts.leave(t)
	}
}

func (ts *turns) leave(t *turn) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if t.users--; t.users == 0 {
		delete(ts.byKey, t.key)
		ts.inUse.Add(-1)
	}
}

// contended returns a key that tx both read and wrote, and at which turns are
// being taken.
func (ts *turns) contended(tx *Tx) (key uint64, found bool) {
	if ts.inUse.Load() == 0 || len(tx.reads) == 0 {
		return 0, false
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for written := range tx.writes {
		key = kv.HashString(written)
		if _, read := tx.reads[key]; read && ts.byKey[key] != nil {
			return key, true
		}
	}
	return 0, false
}
