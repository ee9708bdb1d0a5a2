package client

import (
	"sync/atomic"

	"github.com/maypok86/otter/v2/stats"

	"github.com/ramdur/ramdur/client/internal/nearcache"
)

// CacheStats describes the near cache. Its counts run from Dial.
type CacheStats struct {
	// Keys counts reads of keys, and Results calls of cacheable functions.
	Keys, Results CacheCounts
	// Shared is how many of the misses of Results another process had computed.
	Shared uint64
	// Nondeterministic counts results that differed from another for the same call
	// and snapshot.
	Nondeterministic uint64
	// Repairs counts the times that the stream of changes broke or had a gap.
	Repairs uint64
	// Bytes is the size of what is cached.
	Bytes int64
}

// CacheCounts is hits, and misses by cause.
type CacheCounts struct {
	Hits uint64
	// Compulsory: it had not been cached.
	Compulsory uint64
	// Stale: it was not known to hold lately enough for the transaction or its session.
	Stale uint64
	// Capacity: it had been evicted.
	Capacity uint64
	// Consistency: it was fresh enough, but did not hold together with the
	// transaction's other reads or its writes.
	Consistency uint64
}

// Misses returns the misses of every cause.
func (c CacheCounts) Misses() uint64 { return c.Compulsory + c.Stale + c.Capacity + c.Consistency }

type cacheStats struct {
	keys, results                     cacheCounts
	shared, nondeterministic, repairs atomic.Uint64
}

func newCacheStats() *cacheStats {
	return &cacheStats{keys: cacheCounts{hits: stats.NewCounter()}, results: cacheCounts{hits: stats.NewCounter()}}
}

type cacheCounts struct {
	// hits is striped, since processors that share one counter slow each other down.
	hits   *stats.Counter
	misses [nearcache.Causes]atomic.Uint64
}

func (c *cacheCounts) read() CacheCounts {
	return CacheCounts{
		Hits: c.hits.Snapshot().Hits, Compulsory: c.misses[nearcache.Compulsory].Load(), Stale: c.misses[nearcache.Stale].Load(),
		Capacity: c.misses[nearcache.Capacity].Load(), Consistency: c.misses[nearcache.Consistency].Load(),
	}
}

// CacheStats returns the near cache's statistics, which are zero if there is none.
func (db *DB) CacheStats() CacheStats {
	s := db.stats
	now := CacheStats{
		Keys: s.keys.read(), Results: s.results.read(),
		Shared: s.shared.Load(), Nondeterministic: s.nondeterministic.Load(), Repairs: s.repairs.Load(),
	}
	if cache := db.session.Load().cache; cache != nil {
		now.Bytes = cache.Bytes()
	}
	return now
}
