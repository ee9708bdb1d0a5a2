package replica

import (
	"context"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// maxChecks is how many checks a node works on or remembers.
const maxChecks = 4

// checks are the digests that this node took where the log asked for one.
type checks struct {
	mu     sync.Mutex
	recent []*check
	closed bool
	wg     sync.WaitGroup
}

type check struct {
	number uint64
	cancel context.CancelFunc
	done   chan struct{}
	digest wire.Digest
	err    error
}

// startCheck sums up the state as it is now, without holding up the log.
func (r *Replica) startCheck(number uint64) {
	cs := &r.checks
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.closed || cs.find(number) != nil {
		return
	}
	if len(cs.recent) == maxChecks {
		cs.recent[0].cancel()
		cs.recent = slices.Delete(cs.recent, 0, 1)
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &check{number: number, cancel: cancel, done: make(chan struct{})}
	cs.recent = append(cs.recent, c)

	at, window, sumStore := r.Applied(), r.certifier.Chunks(r.position.Floor), r.store.Digest()
	cs.wg.Go(func() {
		defer close(c.done)
		defer cancel()
		sum := xxh3.New()
		_, _ = sum.Write(codec.Marshal(&at.Position)) // a hash cannot fail
		for _, chunk := range window {
			_, _ = sum.Write(chunk.Records)
		}
		c.digest = wire.Digest{Done: true, Version: at.Version, Window: sum.Sum64(), Config: xxh3.Hash(codec.Marshal(at.Config))}
		c.err = sumStore(ctx, &c.digest)
	})
}

func (cs *checks) find(number uint64) *check {
	for _, c := range cs.recent {
		if c.number == number {
			return c
		}
	}
	return nil
}

// Digest returns this node's result for a check, which may not be done yet.
func (r *Replica) Digest(number uint64) (wire.Digest, error) {
	r.checks.mu.Lock()
	c := r.checks.find(number)
	r.checks.mu.Unlock()
	if c == nil {
		return wire.Digest{}, wire.Errorf(wire.CodeUnavailable, "the node has not applied the check's log entry")
	}
	select {
	case <-c.done:
		return c.digest, c.err
	default:
		return wire.Digest{}, nil
	}
}

// Close ends the checks in progress and waits for them.
func (r *Replica) Close() {
	r.checks.mu.Lock()
	r.checks.closed = true
	for _, c := range r.checks.recent {
		c.cancel()
	}
	r.checks.mu.Unlock()
	r.checks.wg.Wait()
}
