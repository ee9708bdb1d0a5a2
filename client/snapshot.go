package client

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// snapshot is the versions at which all that a transaction has read holds together.
// Without a near cache that is one version, from the first read on. With one it starts
// as every version that is fresh enough, and each read narrows it.
type snapshot struct {
	txOptions

	// versions is set once fresh is. Its Until is a real version once hasSnapshot is.
	versions           kv.Interval
	fresh, hasSnapshot bool
	// oldest is the first version for which a cached entry is worth taking.
	oldest kv.Version
	// logTime is one at which timeOf was the newest version, or 0.
	logTime kv.Time
	timeOf  kv.Version
	// expires is the first deadline among the keys that were seen, or 0.
	expires kv.Time
}

// least returns the version that the session and the options ask for.
func (tx *Tx) least() kv.Version {
	if tx.noSession && tx.readOnly {
		return tx.after
	}
	return max(tx.after, kv.Version(tx.session.seen.Load()))
}

// when returns the snapshot to ask a node for. The first read lets the node choose it.
func (tx *Tx) when() wire.When {
	if tx.hasSnapshot {
		return wire.When{Mode: wire.AtSnapshot, Version: tx.versions.Until}
	}
	return wire.When{Mode: wire.Fresh, Version: max(tx.least(), tx.versions.From, tx.oldest), MaxStale: tx.maxStale}
}

// open finds out, without asking a node, which versions are fresh enough. It reports
// whether that is known.
func (tx *Tx) open() bool {
	if tx.db.session.Load() != tx.session || tx.db.ctx.Err() != nil {
		return false // the request that follows says why
	}
	if tx.fresh {
		return true
	}
	cache := tx.session.cache
	first, known := cache.proofs.Oldest(time.Now().Add(-min(tx.maxStale, time.Duration(cache.reach.Load()))))
	if known {
		tx.fresh, tx.versions = true, kv.Interval{From: max(first, tx.least()), Until: kv.Always.Until}
		// A value that is known to be overwritten would doom an update, and is of use
		// to others only if they have said how stale they like it.
		if tx.oldest = tx.versions.From; !tx.readOnly || !tx.bounded {
			tx.oldest = max(tx.oldest, cache.Through())
		}
	}
	return known
}

// wanted returns the versions at one of which a cached entry must hold.
func (tx *Tx) wanted() kv.Interval {
	return kv.Interval{From: max(tx.versions.From, tx.oldest), Until: tx.versions.Until}
}

// answeredAt takes note of the snapshot at which a node has read, and of its log time.
func (tx *Tx) answeredAt(version kv.Version, logTime kv.Time) {
	if tx.session.heard(logTime); !tx.hasSnapshot {
		tx.logTime, tx.timeOf = logTime, version
	}
	if !tx.fresh {
		tx.fresh, tx.versions, tx.oldest = true, kv.Interval{From: version, Until: version}, version
	}
	tx.narrow(kv.Interval{Until: version})
}

// narrow keeps the versions at which something that was read holds.
func (tx *Tx) narrow(holds kv.Interval) {
	tx.versions = tx.versions.Intersect(holds)
	tx.hasSnapshot = tx.versions.Until != kv.Always.Until
	if tx.hasSnapshot { // until then, From may be only what a token claims
		raise(&tx.session.seen, tx.versions.From)
	}
}

// pin settles on one version, the newest that is left, and returns it as an interval.
func (tx *Tx) pin() kv.Interval {
	tx.narrow(kv.Interval{From: tx.versions.Until, Until: tx.versions.Until})
	return tx.versions
}

// Version returns the version of the transaction's snapshot, or 0 before its first
// read. Once it has committed writes, it returns the version that they were given.
//
// With a near cache, several versions may still fit all that was read. Version settles
// on one, so later reads may miss where they would have hit.
func (tx *Tx) Version() uint64 {
	if tx.committed != 0 || !tx.hasSnapshot {
		return uint64(tx.committed)
	}
	return uint64(tx.pin().Until)
}
