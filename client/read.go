package client

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client/internal/nearcache"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// readTimeout is a little longer than a node lets a read wait.
const readTimeout = 2 * time.Second

// readCall is the reusable memory of one read.
type readCall struct {
	request  wire.ReadRequest
	reply    wire.ReadReply
	keyBytes []byte
}

var readCalls = sync.Pool{New: func() any { return new(readCall) }}

// read reads keys[i] for each i in wanted, from the near cache if it can, and calls
// found with a value that the caller owns, which may be in room.
func (tx *Tx) read(keys []string, wanted []int, room []byte, found func(i int, item kv.Item)) error {
	cache := tx.session.cache
	if cache == nil {
		return tx.fetch(keys, wanted, room, found)
	}
	wanted = slices.DeleteFunc(wanted, func(i int) bool {
		item, hit := tx.readCached(keys[i], room)
		if hit {
			found(i, item)
		}
		return hit
	})
	return tx.fetch(keys, wanted, room, func(i int, item kv.Item) {
		holds := kv.Interval{From: item.From, Until: item.Until}
		if item.Deadline != 0 { // it may have expired by a later version
			holds.Until = tx.versions.Until
		}
		if tx.saw(keys[i], holds); cache.Covers(keys[i]) && (item.Presence == kv.Present || item.Deadline == 0) {
			entry := &nearcache.Entry{Value: bytes.Clone(item.Value), Deadline: item.Deadline, Covered: true}
			cache.Add(nearcache.ID{Key: strings.Clone(keys[i])}, entry, holds)
		}
		found(i, item)
	})
}

func (tx *Tx) readCached(key string, room []byte) (item kv.Item, hit bool) {
	cache, counts, id := tx.session.cache, &tx.db.stats.keys, nearcache.ID{Key: key}
	fresh, oldest := tx.open(), kv.Always.Until
	if !cache.Covers(key) {
		return item, false
	}
	if fresh {
		if e, holds := tx.find(id); e != nil {
			counts.hits.RecordHits(1)
			tx.saw(key, holds)
			return itemOf(e, holds, room), true
		}
		oldest = tx.oldest
	}
	counts.misses[cache.Explain(id, oldest)].Add(1)
	return item, false
}

// find returns a cached entry that holds, and has not expired, at the snapshot.
func (tx *Tx) find(id nearcache.ID) (*nearcache.Entry, kv.Interval) {
	e, holds := tx.session.cache.Find(id, tx.wanted())
	if e != nil && e.Deadline != 0 {
		if known := tx.session.expiry.Load(); e.Deadline < tx.logTime || e.Deadline < known.logTime && holds.From <= known.version {
			return nil, holds
		}
	}
	return e, holds
}

func itemOf(e *nearcache.Entry, holds kv.Interval, room []byte) kv.Item {
	item := kv.Item{Presence: kv.Absent, From: holds.From, Until: holds.Until, Deadline: e.Deadline}
	if e.Value != nil {
		item.Presence, item.Value = kv.Present, kv.CopyValue(room, e.Value)
	}
	return item
}

// fetch is read from a node.
func (tx *Tx) fetch(keys []string, wanted []int, room []byte, found func(i int, item kv.Item)) error {
	if len(wanted) == 0 {
		return nil
	}
	c := readCalls.Get().(*readCall)
	c.reply.Room = room
	defer func() {
		c.reply.Room = nil
		readCalls.Put(c)
	}()
	for limit := wire.MaxReadKeys; len(wanted) > 0; {
		batch := wanted[:min(len(wanted), limit)]
		c.request.Keys, c.keyBytes = c.request.Keys[:0], c.keyBytes[:0]
		for _, i := range batch {
			c.keyBytes = append(c.keyBytes, keys[i]...)
			c.request.Keys = append(c.request.Keys, c.keyBytes[len(c.keyBytes)-len(keys[i]):])
		}
		c.request.When = tx.when()
		if err := tx.request(wire.OpRead, &c.request, &c.reply); err != nil {
			return err
		}
		tx.answeredAt(c.reply.Snapshot, c.reply.Time)
		if len(c.reply.Items) != len(batch) {
			return tx.spoil(fmt.Errorf("%s answered %d keys with %d items", tx.node.addr, len(batch), len(c.reply.Items)))
		}

		// What a full reply left out moves up against the rest, to be asked again.
		answered := len(batch)
		for j := len(batch) - 1; j >= 0; j-- {
			if item := &c.reply.Items[j]; item.Answered() {
				gone, err := tx.expired(item.Deadline, c.reply.Time)
				if err != nil {
					return err
				}
				if gone { // its Deadline stays, to tell it from a key that was deleted
					item.Presence, item.Value, item.From = kv.Absent, nil, c.reply.Snapshot
				}
				found(batch[j], *item)
			} else {
				answered--
				batch[answered] = batch[j]
			}
		}
		clear(c.reply.Items)
		wanted, limit = wanted[answered:], min(2*answered+1, wire.MaxReadKeys)
	}
	return nil
}

// request makes a read or scan on whichever node can.
func (tx *Tx) request(op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	for tries := (retrier{tx: tx}); !tx.ended; {
		peer := tx.pickNode().peer
		if op == wire.OpScan {
			peer = tx.session.bulk.Peer(tx.node.addr)
		}
		err := peer.Call(tx.ctx, readTimeout, op, request, reply)
		if err == nil {
			return nil
		}
		if err = tries.after(err); err != nil {
			tx.outlasted, tx.lost = errors.Is(err, ErrTooOld), err
			return tx.spoil(err)
		}
	}
	return tx.spoil(errEnded)
}

// takeSnapshot fixes the snapshot without reading anything.
func (tx *Tx) takeSnapshot() error {
	var reply wire.ReadReply
	err := tx.request(wire.OpRead, &wire.ReadRequest{When: tx.when()}, &reply)
	if err == nil {
		tx.answeredAt(reply.Snapshot, reply.Time)
	}
	return err
}
