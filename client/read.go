package client

import (
	"errors"
	"fmt"
	"sync"
	"time"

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

// read sets values[i] to the value of keys[i], for each i in wanted.
func (tx *Tx) read(keys []string, values [][]byte, wanted []int) error {
	c := readCalls.Get().(*readCall)
	defer readCalls.Put(c)
	for limit := wire.MaxReadKeys; len(wanted) > 0; {
		batch := wanted[:min(len(wanted), limit)]
		c.request.Keys, c.keyBytes = c.request.Keys[:0], c.keyBytes[:0]
		for _, i := range batch {
			c.keyBytes = append(c.keyBytes, keys[i]...)
			c.request.Keys = append(c.request.Keys, c.keyBytes[len(c.keyBytes)-len(keys[i]):])
		}
		if err := tx.readBatch(c); err != nil {
			return err
		}

		// What a full reply left out moves up against the rest, to be asked again.
		answered := len(batch)
		for j := len(batch) - 1; j >= 0; j-- {
			if item := &c.reply.Items[j]; item.Answered() {
				values[batch[j]] = item.Value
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

// readBatch reads at the transaction's snapshot, on whichever node can. The first
// read lets the node choose the snapshot.
func (tx *Tx) readBatch(c *readCall) error {
	q := &c.request
	if tx.hasSnapshot {
		q.Mode, q.Version, q.MaxStale = wire.AtSnapshot, tx.version, 0
	} else {
		q.Mode, q.Version, q.MaxStale = wire.Fresh, max(tx.after, kv.Version(tx.session.seen.Load())), tx.maxStale
	}
	retry := retrier{tx: tx}
	for {
		err := tx.pickNode().peer.Call(tx.ctx, readTimeout, wire.OpRead, q, &c.reply)
		if err == nil && len(c.reply.Items) != len(q.Keys) {
			err = fmt.Errorf("%s answered %d keys with %d items", tx.node.addr, len(q.Keys), len(c.reply.Items))
		}
		if err == nil {
			break
		}
		if err = retry.after(err); err != nil {
			tx.outlasted = errors.Is(err, ErrTooOld)
			return err
		}
	}
	if !tx.hasSnapshot {
		tx.hasSnapshot, tx.version = true, c.reply.Snapshot
		raise(&tx.session.seen, tx.version)
	}
	return nil
}
