package client

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
	"github.com/ramdur/ramdur/internal/wire"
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

// read reads keys[i] for each i in wanted, and calls found for those that exist.
func (tx *Tx) read(keys []string, wanted []int, found func(i int, current kv.Write)) error {
	c := readCalls.Get().(*readCall)
	defer readCalls.Put(c)
	for limit := wire.MaxReadKeys; len(wanted) > 0; {
		batch := wanted[:min(len(wanted), limit)]
		c.request.Keys, c.keyBytes = c.request.Keys[:0], c.keyBytes[:0]
		for _, i := range batch {
			c.keyBytes = append(c.keyBytes, keys[i]...)
			c.request.Keys = append(c.request.Keys, c.keyBytes[len(c.keyBytes)-len(keys[i]):])
		}
		c.request.When = tx.when()
		if err := tx.request(wire.OpRead, &c.request, &c.reply, &c.reply.Snapshot); err != nil {
			return err
		}
		if len(c.reply.Items) != len(batch) {
			return fmt.Errorf("%s answered %d keys with %d items", tx.node.addr, len(batch), len(c.reply.Items))
		}

		// What a full reply left out moves up against the rest, to be asked again.
		answered := len(batch)
		for j := len(batch) - 1; j >= 0; j-- {
			if item := &c.reply.Items[j]; item.Presence == kv.Present {
				found(batch[j], kv.Write{Value: item.Value, Deadline: item.Deadline})
			} else if !item.Answered() {
				answered--
				batch[answered] = batch[j]
			}
		}
		clear(c.reply.Items)
		wanted, limit = wanted[answered:], min(2*answered+1, wire.MaxReadKeys)
	}
	return nil
}

// when returns the snapshot to read at. The first read lets the node choose it.
func (tx *Tx) when() wire.When {
	if tx.hasSnapshot {
		return wire.When{Mode: wire.AtSnapshot, Version: tx.version}
	}
	return wire.When{Mode: wire.Fresh, Version: max(tx.after, kv.Version(tx.session.seen.Load())), MaxStale: tx.maxStale}
}

// request makes a read or scan on whichever node can. snapshot is the reply's field.
func (tx *Tx) request(op wire.Op, request codec.Encodable, reply codec.Decodable, snapshot *kv.Version) error {
	for retry := (retrier{tx: tx}); !tx.ended; {
		peer := tx.pickNode().peer
		if op == wire.OpScan {
			peer = tx.session.bulk.Peer(tx.node.addr)
		}
		err := peer.Call(tx.ctx, readTimeout, op, request, reply)
		if err == nil {
			tx.hasSnapshot, tx.version = true, *snapshot
			raise(&tx.session.seen, tx.version)
			return nil
		}
		if err = retry.after(err); err != nil {
			tx.outlasted = errors.Is(err, ErrTooOld)
			return err
		}
	}
	return errEnded
}

// takeSnapshot fixes the snapshot without reading anything.
func (tx *Tx) takeSnapshot() error {
	var reply wire.ReadReply
	return tx.request(wire.OpRead, &wire.ReadRequest{When: tx.when()}, &reply, &reply.Snapshot)
}
