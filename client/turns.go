package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// shortestLease is how long a turn may last if nothing says that it needs longer.
const shortestLease = time.Second

// turns makes the goroutines of one DB that collide on a key retry one after the
// other, first come first served. A hot key then commits at the rate of a single
// writer, and a slow writer gets its turn. It has no bearing on correctness.
//
// A turn that outlasts its lease disbands its queue: those who wait go ahead, and
// later ones form a new queue. So a function that waits for another Update cannot
// deadlock, and in an outage callers do not time out one after the other.
type turns struct {
	inUse atomic.Int32 // len(byKey), to keep the lock off the usual path
	mu    sync.Mutex
	byKey map[uint64]*queue
}

type queue struct {
	key       uint64
	holder    chan struct{} // full while it is someone's turn
	disbanded chan struct{}
	users     int
}

type turn struct {
	*queue
	lease *time.Timer
}

// acquire waits for a turn at the key with the given hash. It returns nil if it
// gave up waiting.
func (ts *turns) acquire(ctx context.Context, key uint64, lease time.Duration) *turn {
	q := ts.join(key)
	select {
	case q.holder <- struct{}{}:
		return &turn{queue: q, lease: time.AfterFunc(lease, func() {
			ts.mu.Lock()
			defer ts.mu.Unlock()
			ts.disband(q)
		})}
	case <-q.disbanded:
	case <-ctx.Done():
	}
	ts.leave(q)
	return nil
}

// renew gives held a new lease if it is still a turn at key, and otherwise
// exchanges it for one.
func (ts *turns) renew(ctx context.Context, held *turn, key uint64, lease time.Duration) *turn {
	if held != nil && held.key == key && held.lease.Reset(lease) {
		return held
	}
	ts.release(held)
	return ts.acquire(ctx, key, lease)
}

// release ends a turn; nil is none.
func (ts *turns) release(t *turn) {
	if t != nil {
		t.lease.Stop()
		<-t.holder
		ts.leave(t.queue)
	}
}

func (ts *turns) join(key uint64) *queue {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	q := ts.byKey[key]
	if q == nil {
		if ts.byKey == nil {
			ts.byKey = map[uint64]*queue{}
		}
		q = &queue{key: key, holder: make(chan struct{}, 1), disbanded: make(chan struct{})}
		ts.byKey[key] = q
		ts.inUse.Add(1)
	}
	q.users++
	return q
}

func (ts *turns) leave(q *queue) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if q.users--; q.users == 0 {
		ts.disband(q)
	}
}

// disband needs ts.mu.
func (ts *turns) disband(q *queue) {
	if ts.byKey[q.key] == q {
		delete(ts.byKey, q.key)
		ts.inUse.Add(-1)
		close(q.disbanded)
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
