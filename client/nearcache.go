package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client/internal/nearcache"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	minCacheBytes = 64 * units.KiB
	// Every proofPeriod the cache asks for a version that is at most proofStale behind.
	// Transactions with a bound above their sum can then start without asking.
	proofPeriod = 100 * time.Millisecond
	proofStale  = 50 * time.Millisecond
	maxReach    = 5 * time.Minute
	// changesSilence is how long a node may send nothing before the cache moves on.
	changesSilence = time.Second
)

// WithNearCache keeps about bytes of keys, absent keys and results of [Cacheable]
// functions in this process. Given prefixes, it keeps only keys that start with one
// of them, and hears of no other writes.
//
// Every guarantee stays as it is: a transaction takes from the cache only what holds
// at its snapshot. One that finds all its reads there makes no network call, unless
// it is [Strict] or its [MaxStale] is below about 200 ms.
func WithNearCache(bytes int64, prefixes ...string) Option {
	return func(o *options) { o.cached, o.cacheBytes, o.cachePrefixes = true, bytes, slices.Clone(prefixes) }
}

func (o *options) checkCache() error {
	switch {
	case o.cached && o.cacheBytes < minCacheBytes:
		return fmt.Errorf("the near cache is %d bytes; it needs at least %v", o.cacheBytes, units.Bytes(minCacheBytes))
	case len(o.cachePrefixes) > wire.MaxPrefixes:
		return fmt.Errorf("the near cache has %d prefixes; the limit is %d", len(o.cachePrefixes), wire.MaxPrefixes)
	case slices.ContainsFunc(o.cachePrefixes, func(prefix string) bool { return len(prefix) > kv.MaxKeyBytes }):
		return errors.New("a prefix of the near cache is longer than any key")
	}
	return nil
}

// nearCache is a session's cache, with what keeps it up to date.
type nearCache struct {
	*nearcache.Cache
	proofs nearcache.Proofs
	// reach is how far back a transaction may start, as a time.Duration: half the
	// history, which leaves it the other half to run in.
	reach     atomic.Int64
	connected atomic.Bool
	flights   flights
}

// startCache returns once the cache can serve, or has had a moment to.
func (db *DB) startCache(s *session) {
	s.cache = &nearCache{Cache: nearcache.New(db.opts.cacheBytes, db.opts.cachePrefixes, kv.Version(s.newest.Load()))}
	ctx, cancel := context.WithCancel(db.ctx)
	s.stop = cancel
	db.prove(ctx, s, warmTimeout)
	db.wg.Go(func() { db.followChanges(ctx, s) })
	db.wg.Go(func() {
		for db.pause(ctx, proofPeriod); ctx.Err() == nil; db.pause(ctx, proofPeriod) {
			db.prove(ctx, s, readTimeout)
		}
	})
	for began := time.Now(); !s.cache.connected.Load() && time.Since(began) < warmTimeout; {
		db.pause(ctx, time.Millisecond)
	}
}

func (db *DB) prove(ctx context.Context, s *session, timeout time.Duration) {
	var reply wire.ReadReply
	n, asked := s.nodes.Load().pick(), time.Now()
	if n.peer.Call(ctx, timeout, wire.OpRead, &wire.ReadRequest{When: wire.When{Mode: wire.Fresh, MaxStale: proofStale}}, &reply) != nil {
		db.avoid(n)
		return
	}
	raise(&s.newest, reply.Snapshot)
	s.cache.proofs.Add(asked.Add(-proofStale), reply.Snapshot, time.Duration(s.cache.reach.Load()))
}

// followChanges repairs a gap, or a broken stream, by asking again from the last
// change that was applied.
func (db *DB) followChanges(ctx context.Context, s *session) {
	for failures := 0; ctx.Err() == nil; {
		before := s.cache.Through()
		err := db.streamChanges(ctx, s)
		if wire.CodeOf(err) == wire.CodeTooOld {
			s.cache.Skip(kv.Version(s.newest.Load()))
		}
		if s.cache.connected.Swap(false) || s.cache.Through() > before {
			failures = 0
			db.stats.repairs.Add(1)
		}
		if !errors.Is(err, nearcache.ErrGap) || failures > 0 {
			db.pause(ctx, retry.AfterFailure.Delay(failures))
		}
		failures++
	}
}

func (db *DB) streamChanges(ctx context.Context, s *session) error {
	request := &wire.ChangesRequest{After: s.cache.Through(), Prefixes: db.opts.cachePrefixes}
	conn, err := transport.OpenStream(ctx, s.nodes.Load().pick().addr, s.self, wire.OpChanges, request)
	if err != nil {
		return err
	}
	defer conn.Close()
	for batch := new(wire.Changes); ; {
		if err := conn.Expect(wire.OpChunk, changesSilence, batch); err != nil {
			return err
		}
		if err := s.cache.Apply(batch); err != nil {
			return err
		}
		s.cache.reach.Store(int64(min(batch.History/2, maxReach)))
		s.cache.connected.Store(true)
	}
}
