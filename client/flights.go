package client

import (
	"sync"

	"github.com/ramdur/ramdur/client/internal/nearcache"
)

// maxFlightWaits is how often a call waits for another's result before it computes its own.
const maxFlightWaits = 2

// flights lets concurrent misses of one call share one computation.
type flights struct {
	mu      sync.Mutex
	byCall  map[nearcache.ID]*flight
	waiting map[*Tx]*flight
}

type flight struct {
	pilot  *Tx
	landed chan struct{}
}

// board returns land if tx should compute the call, and call that afterwards.
// Otherwise it waits for the transaction that does, and returns nil.
func (fs *flights) board(tx *Tx, id nearcache.ID) (land func(), err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byCall == nil {
		fs.byCall, fs.waiting = map[nearcache.ID]*flight{}, map[*Tx]*flight{}
	}
	f := fs.byCall[id]
	if f == nil {
		f = &flight{pilot: tx, landed: make(chan struct{})}
		fs.byCall[id] = f
		return func() {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			delete(fs.byCall, id)
			close(f.landed)
		}, nil
	}
	// At different snapshots, two calls can each need the other.
	for ahead := f; ahead != nil; ahead = fs.waiting[ahead.pilot] {
		if ahead.pilot == tx {
			return func() {}, nil
		}
	}
	fs.waiting[tx] = f
	fs.mu.Unlock()
	select {
	case <-f.landed:
	case <-tx.ctx.Done():
		err = tx.ctx.Err()
	case <-tx.db.ctx.Done():
		err = ErrClosed
	}
	fs.mu.Lock()
	delete(fs.waiting, tx)
	return nil, err
}
