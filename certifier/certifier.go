// Package certifier decides whether a transaction commits.
//
// A transaction commits unless a key or range that it read was written after
// its snapshot. The verdict is a pure function of the transactions and log times
// given so far: there is no I/O, clock or goroutine here, so every node that
// applies the same log reaches the same verdicts.
//
// The package is a part of the servers. Applications use package client.
package certifier

import (
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Certifier holds the window of recent commits. It is not safe for concurrent use.
type Certifier struct {
	maxAge   time.Duration
	maxBytes int

	segments []*segment // oldest first; together they hold (floor, version]
	floor    kv.Version
	version  kv.Version
	bytes    int

	writer *codec.Writer
	reader *codec.Reader
	record record
	probe  probe
}

// New returns a certifier with an empty window whose next version is floor+1.
// A commit is remembered for at least maxAge unless the window would exceed
// maxBytes.
func New(maxAge time.Duration, maxBytes int, floor kv.Version) *Certifier {
	return &Certifier{maxAge: maxAge, maxBytes: maxBytes, floor: floor, version: floor, writer: codec.NewWriter(nil), reader: codec.NewReader(nil)}
}

// Version returns the version of the newest commit.
func (c *Certifier) Version() kv.Version { return c.version }

// Floor returns the oldest snapshot that can still be certified.
func (c *Certifier) Floor() kv.Version { return c.floor }

// Bytes returns the accounted size of the window.
func (c *Certifier) Bytes() int { return c.bytes }

// Certify decides t at log time now and, if it commits, gives it the next version.
func (c *Certifier) Certify(t *kv.Txn, now kv.Time) kv.Verdict {
	verdict := c.Check(t, now)
	if verdict.Outcome == kv.Committed {
		c.record = record{version: verdict.Version, time: now, id: t.ID, keys: c.record.keys[:0]}
		for i := range t.Writes {
			c.record.keys = append(c.record.keys, t.Writes[i].Key)
		}
		c.add(&c.record)
		clear(c.record.keys) // they point into the log entry
	}
	return verdict
}

// Check returns the verdict that t would get, and changes nothing.
func (c *Certifier) Check(t *kv.Txn, now kv.Time) kv.Verdict {
	// A resend is recognised first, for it conflicts with its own writes.
	c.probe.aim(kv.Hash(t.ID[:]))
	for _, s := range c.after(t.Snapshot) {
		if version, ok := s.committed(t.ID, &c.probe); ok {
			return kv.Verdict{Outcome: kv.Duplicate, Version: version}
		}
	}
	// A snapshot from the future is no more checkable than a forgotten one.
	if t.Snapshot < c.floor || t.Snapshot > c.version || slices.ContainsFunc(t.Relaxed, func(r kv.RelaxedRead) bool { return r.Until > c.version }) {
		return kv.Verdict{Outcome: kv.TooOld, Version: c.version}
	}
	key, conflict := c.overwritten(t.Reads, t.Ranges, t.Snapshot)
	if !conflict {
		key, conflict = c.violated(t.Relaxed, now)
	}
	if conflict || t.Expires.Before(now) {
		return kv.Verdict{Outcome: kv.Conflict, Version: c.version, Key: key}
	}
	return kv.Verdict{Outcome: kv.Committed, Version: c.version + 1}
}

// overwritten returns the hash of a key, among those read, that was written after snapshot.
func (c *Certifier) overwritten(reads []uint64, ranges []kv.Range, snapshot kv.Version) (key uint64, found bool) {
	concurrent := c.after(snapshot)
	for _, hash := range reads {
		c.probe.aim(hash)
		for _, s := range concurrent {
			if s.lastWrite(hash, &c.probe) > snapshot {
				return hash, true
			}
		}
	}
	for i := 0; len(ranges) > 0 && i < len(concurrent); i++ {
		if key := concurrent[i].phantom(ranges, snapshot); key != nil {
			return kv.Hash(key), true
		}
	}
	return 0, false
}

// HoldsUntil returns the newest version if the window shows that nothing in reads has
// been written after the given one, and otherwise that one.
func (c *Certifier) HoldsUntil(reads *kv.ReadSet, known kv.Version) kv.Version {
	if known < c.floor || known >= c.version {
		return known
	}
	if _, found := c.overwritten(reads.Hashes, reads.Ranges, known); found {
		return known
	}
	return c.version
}

// Expire drops the oldest segments until the window is within its bounds at
// log time now. Call it at the end of every log entry.
func (c *Certifier) Expire(now kv.Time) {
	for len(c.segments) > 0 {
		oldest := c.segments[0]
		if c.bytes <= c.maxBytes && oldest.lastTime.Add(c.maxAge) >= now {
			return
		}
		c.floor = oldest.last()
		c.bytes -= oldest.bytes
		c.segments[0] = nil
		c.segments = c.segments[1:]
	}
}

// Reset empties the window, and uses up a version so that no earlier snapshot can be
// certified. It is for a log time that has gone back, which could revive a transaction
// that had been aborted.
func (c *Certifier) Reset() {
	c.version++
	c.segments, c.bytes, c.floor = nil, 0, c.version
}

// after returns the segments that hold a version after the given one.
func (c *Certifier) after(version kv.Version) []*segment {
	i := len(c.segments)
	for i > 0 && c.segments[i-1].last() > version {
		i--
	}
	return c.segments[i:]
}
