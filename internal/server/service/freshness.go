package service

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

const (
	// refreshPeriod is how often an idle node renews its proof.
	refreshPeriod = 500 * time.Millisecond
	// proofTimeout gives up on one attempt, and proofPause follows it.
	proofTimeout = time.Second
	proofPause   = 20 * time.Millisecond
)

// freshness knows how stale this node can be, by its own monotonic clock alone:
// a node that asked for a read index at time t, and has applied that index, has
// every commit that was acknowledged before t. All reads that wait for a newer
// proof share the next one.
type freshness struct {
	origin time.Time
	proof  atomic.Pointer[proof]
	wanted bell.Bell
}

type proof struct {
	asOf       time.Duration // since origin; negative before the first proof
	superseded chan struct{}
}

func newFreshness() *freshness {
	f := &freshness{origin: time.Now(), wanted: bell.New()}
	f.proof.Store(&proof{asOf: -1, superseded: make(chan struct{})})
	return f
}

func (f *freshness) now() time.Duration { return time.Since(f.origin) }

// covers reports whether the proof is for a moment within maxStale before at.
// It must be strictly later, since a coarse clock can hide which came first.
func (p *proof) covers(at, maxStale time.Duration) bool { return p.asOf >= 0 && at-p.asOf < maxStale }

// await returns once the node has every commit acknowledged maxStale before at.
func (f *freshness) await(ctx context.Context, at, maxStale time.Duration) error {
	for {
		p := f.proof.Load()
		if p.covers(at, maxStale) {
			return nil
		}
		f.wanted.Ring()
		select {
		case <-p.superseded:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (f *freshness) run(ctx context.Context, log Log, r *replica.Replica) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-f.wanted:
		}
		for f.prove(ctx, log, r) != nil {
			select {
			case <-ctx.Done():
				return
			case <-time.After(proofPause):
			}
		}
		timer.Reset(refreshPeriod)
	}
}

func (f *freshness) prove(ctx context.Context, log Log, r *replica.Replica) error {
	ctx, cancel := context.WithTimeout(ctx, proofTimeout)
	defer cancel()
	asked := f.now()
	index, err := log.ReadIndex(ctx)
	if err != nil {
		return err
	}
	if _, err := r.Await(ctx, func(a *replica.Applied) bool { return a.Index >= index }); err != nil {
		return err
	}
	close(f.proof.Swap(&proof{asOf: asked, superseded: make(chan struct{})}).superseded)
	return nil
}
