package vnode

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/mvstore"
)

// A key that comes in a load costs about a tenth of one that is fetched. So a vnode whose
// reads keep missing, and which has room, loads the other partitions into its cache.
const (
	// A cache is cold while at least one read in coldShare misses.
	coldShare = 3
	// A cold cache is warmed once it has had a miss for every keysPerMiss keys to be
	// loaded, if it lacks at least minWarmKeys of them.
	keysPerMiss = 32
	minWarmKeys = 16384
)

// coldSpell counts the misses since a cache was last warm.
type coldSpell struct {
	hits, misses uint64 // the node's totals
	missed       int
	// lookAt is how many misses make it worth asking the owners again.
	lookAt int
}

// observe takes the node's totals, and reports whether to consider warming.
func (c *coldSpell) observe(hits, misses uint64) bool {
	hit, missed := hits-c.hits, misses-c.misses
	c.hits, c.misses, c.missed = hits, misses, c.missed+int(missed)
	if missed*coldShare < hit+missed {
		c.missed, c.lookAt = 0, 0
	}
	if c.missed < max(c.lookAt, minWarmKeys/keysPerMiss) {
		return false
	}
	c.lookAt = c.missed + c.missed/2
	return true
}

// worthWarming reports whether to load the keys that others own, after some misses.
// They must leave half of the budget free.
func worthWarming(usage mvstore.Usage, budget, othersKeys, missed int) bool {
	lacking, keyBytes := othersKeys-usage.CachedKeys, (usage.Bytes()-usage.OldBytes)/max(1, usage.OwnedKeys+usage.CachedKeys)
	return missed*keysPerMiss >= othersKeys && lacking >= max(minWarmKeys, othersKeys/coldShare) && usage.Bytes()+lacking*keyBytes <= budget/2
}

// warmLoop warms the cache whenever that is worth while.
func (s *store) warmLoop() {
	ctx, r := s.member.server.Context(), s.member.reader
	ticker := time.NewTicker(upkeepPeriod)
	defer ticker.Stop()
	for spell := (coldSpell{}); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if !spell.observe(r.hits.Load(), r.remoteReads.Load()+r.coreReads.Load()) {
			continue
		}
		st := s.state.Load()
		if usage := st.usage(); usage.Bytes() < s.budget()/2 && worthWarming(usage, s.budget(), s.othersKeys(ctx, st), spell.missed) {
			s.warm(ctx, st)
		}
	}
}

// othersKeys counts the keys of the other owners that answer.
func (s *store) othersKeys(ctx context.Context, st *state) (keys int) {
	r, owners := s.member.reader, s.member.replica.Applied().Config.Ownership.Owners
	for _, owner := range slices.Compact(slices.Sorted(slices.Values(owners))) {
		if addr := r.ownerAddr(st, owner); addr != "" {
			var status wire.NodeStatus
			if r.call(ctx, r.peers, addr, ownerTimeout, wire.OpNodeStatus, wire.Empty{}, &status) == nil {
				keys += int(status.OwnedKeys)
			}
		}
	}
	return keys
}

// warm loads from a core other than the one being followed, which is likely to lead.
func (s *store) warm(ctx context.Context, st *state) {
	l := st.beginWarming()
	if l == nil {
		return
	}
	began, cores := time.Now(), s.member.cores()
	if len(cores) > 1 {
		cores = cores[1:]
	}
	err := s.load(ctx, cores[rand.IntN(len(cores))], st, l)
	st.endLoad(l, err == nil)
	if err == nil {
		s.member.node.log.Info("cache warmed", "partitions", len(l.partitions), "took", time.Since(began))
	} else if !errors.Is(err, errLoadDropped) && ctx.Err() == nil {
		s.member.node.log.Warn("cannot warm the cache", "error", err)
	}
}
