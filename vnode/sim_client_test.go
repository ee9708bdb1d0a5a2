package vnode

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

const (
	simClientTimeout = 40 * ms
	// readTries is how many nodes a transaction asks for a key before it gives up.
	readTries = 3
)

// simTxn is a transaction with the keys that its hashes stand for.
type simTxn struct {
	kv.Txn
	readKeys [][]byte
}

// simClient runs one transaction after another, moving between vnodes at will.
// After the healing it stops at the first that reads, writes and commits.
type simClient struct {
	host
	w *world
	// seen is the newest version that the session knows of.
	seen     kv.Version
	finished bool
}

func newSimClient(w *world, name string) *simClient {
	c := &simClient{host: host{name: name}, w: w}
	c.pause()
	return c
}

func (c *simClient) pause() { c.w.after(&c.host, c.w.upTo(10*ms), c.begin) }

// call makes a request of some vnode. Either answered or timedOut is called, once.
func call[T any](c *simClient, request func(n *simVnode, answer func(T)), answered func(T), timedOut func()) {
	w, n, over := c.w, pick(c.w, c.w.vnodes...), false
	once := func(do func()) {
		if !over {
			over = true
			do()
		}
	}
	w.after(&c.host, simClientTimeout, func() { once(timedOut) })
	w.send(&c.host, &n.host, func() {
		if n.serving() {
			request(n, func(result T) { w.send(&n.host, &c.host, func() { once(func() { answered(result) }) }) })
		}
	})
}

func (c *simClient) begin() {
	w, afterHealing := c.w, c.w.healed
	txn := new(simTxn)
	binary.BigEndian.PutUint64(txn.ID[:], w.rand.Uint64())
	c.seen = max(c.seen, pick(w, w.vnodes...).replica.Applied().Version)
	txn.Snapshot = c.seen
	reads := 1 + w.rand.IntN(3)
	if !afterHealing {
		// An old snapshot stands for a transaction that has been open for long.
		txn.Snapshot -= min(c.seen, kv.Version(pick(w, 0, 0, 0, 0, 0, 1, 2, 4, 10, 40)))
		reads = w.rand.IntN(3)
	}
	c.read(txn, reads, readTries, func() {
		if !afterHealing && reads > 0 && w.chance(0.4) {
			c.pause()
			return
		}
		c.addWrites(txn)
		c.commit(txn, func() {
			if c.finished = afterHealing; !c.finished {
				c.pause()
			}
		})
	})
}

func (c *simClient) read(txn *simTxn, keys, tries int, then func()) {
	switch {
	case keys == 0:
		then()
		return
	case tries == 0:
		c.pause()
		return
	}
	key := pick(c.w, c.w.keys...)
	retry := func() { c.read(txn, keys, tries-1, then) }
	call(c, func(n *simVnode, answer func(kv.Item)) { n.read(key, txn.Snapshot, answer) }, func(item kv.Item) {
		if !item.Answered() {
			retry()
			return
		}
		// Checked again, since a stored value must not change under its reader.
		c.w.oracle.checkRead(&c.host, key, txn.Snapshot, item)
		if item.Presence == kv.Absent {
			c.w.note(evReadAbsent, &c.host, key, txn.Snapshot)
		}
		txn.readKeys, txn.Reads = append(txn.readKeys, key), append(txn.Reads, kv.Hash(key))
		c.read(txn, keys-1, readTries, then)
	}, retry)
}

func (c *simClient) addWrites(txn *simTxn) {
	w := c.w
	for range pick(w, 0, 0, 0, 1, 2) {
		start, other := pick(w, w.keys...), pick(w, w.keys...)
		txn.Ranges = append(txn.Ranges, kv.Range{Start: start, End: pick(w, kv.Successor(start), other, nil)})
	}
	txn.Ranges = kv.MergeRanges(txn.Ranges)

	chosen := w.rand.Perm(len(w.keys))[:pick(w, 1, 1, 2, 3)]
	slices.Sort(chosen)
	for _, i := range chosen {
		write := kv.Write{Key: w.keys[i], Delete: w.chance(0.3)}
		if !write.Delete {
			write.Value, write.TTL = bytes.Repeat(txn.ID[:4], pick(w, 0, 1, 1, 1, 30)), pick(w, 0, 0, time.Minute)
		}
		txn.Writes = append(txn.Writes, write)
	}
}

// commit sends the transaction until it has a verdict.
func (c *simClient) commit(txn *simTxn, committed func()) {
	call(c, func(n *simVnode, answer func(kv.Verdict)) { n.commit(txn, answer) }, func(verdict kv.Verdict) {
		version, tookEffect := c.w.oracle.versions[txn.ID]
		if verdict.TookEffect() && version != verdict.Version || verdict.Outcome == kv.Conflict && tookEffect {
			failf("%s was told %+v of a transaction that the log has at version %d", c.name, verdict, version)
		}
		if c.seen = max(c.seen, verdict.Version); verdict.TookEffect() {
			committed()
		} else {
			c.pause()
		}
	}, func() {
		c.w.note(evResent, &c.host, nil, txn.Snapshot)
		c.commit(txn, committed)
	})
}
