package vnode

import (
	"bytes"
	"context"
	"slices"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/partition"
)

// simCore is the production replica over a model of a core's database.
type simCore struct {
	follower
	rows history
	// feeds are told of the first index of each new batch of entries.
	feeds []func(first uint64)
}

func newSimCore(w *world, name string) *simCore {
	c := &simCore{follower: follower{host: host{name: name}, w: w}, rows: history{}}
	fed := uint64(firstIndex)
	c.applied = func([]replica.Decision) {
		for _, feed := range c.feeds {
			feed(fed + 1)
		}
		fed = c.replica.Applied().Index
	}
	c.replica = replica.New(c)
	c.replica.Observe(c)
	start := &cluster.State{
		Position: cluster.Position{Index: firstIndex},
		Config:   cluster.Config{Settings: w.settings, Ownership: w.oracle.latest().ownership},
	}
	must(c.replica.Restore(start, func(func([]byte) error) error { return nil }, func(int) {}))
	return c
}

func (c *simCore) Write(version kv.Version, writes []kv.Write) {
	for _, w := range writes {
		c.rows[string(w.Key)] = append(c.rows[string(w.Key)], revision{version, !w.Delete, bytes.Clone(w.Value), w.Deadline})
	}
}

func (*simCore) Expect([]*kv.Txn) {}

func (*simCore) Commit(*cluster.Progress) error { return nil }

// Digest is never called, since nobody proposes a check.
func (*simCore) Digest() func(context.Context, *wire.Digest) error { return nil }

// whenApplied runs do once the snapshot has been applied.
func (c *simCore) whenApplied(snapshot kv.Version, do func(tooOld bool)) {
	if applied := c.replica.Applied(); applied.Version >= snapshot {
		do(snapshot < applied.Horizon)
	} else {
		c.blocked = append(c.blocked, func() { c.whenApplied(snapshot, do) })
	}
}

func (c *simCore) read(key []byte, snapshot kv.Version) kv.Item {
	applied := c.replica.Applied()
	seen, next := c.rows.find(key, snapshot)
	item := kv.Item{Presence: kv.Present, Value: seen.value, From: seen.at, Until: applied.Version, Newest: true, Deadline: seen.deadline}
	if !seen.present { // a tombstone behind the horizon has been swept away
		item.Presence, item.Value, item.From = kv.Absent, nil, max(seen.at, applied.Horizon)
	}
	if next != 0 {
		item.Until, item.Newest = next-1, false
	}
	return item
}

// partitionRows returns the live keys of some partitions.
func (c *simCore) partitionRows(partitions []int, snapshot kv.Version) (rows []kv.Row) {
	scheme := partition.NewScheme(&c.w.settings)
	for _, key := range c.w.keys {
		if seen, _ := c.rows.find(key, snapshot); seen.present && slices.Contains(partitions, scheme.Of(key)) {
			rows = append(rows, kv.Row{Key: key, Value: seen.value, Version: seen.at, Deadline: seen.deadline})
		}
	}
	return rows
}
