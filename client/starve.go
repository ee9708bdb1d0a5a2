package client

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// An update is starving once it has lost starveLosses times over starvePeriod.
const (
	starveLosses = 3
	starvePeriod = 100 * time.Millisecond
)

// hunger is an update's losses to other processes.
type hunger struct {
	// keys has the one that each loss was on.
	keys  []uint64
	since time.Time
}

// lost notes an attempt that conflicted. If the update is starving, it waits for the cluster to
// hold the other writers back, and returns the ID under which the next attempt has its turn.
func (h *hunger) lost(tx *Tx, began time.Time) (ticket *kv.TxnID) {
	if tx.sent == nil || tx.conflictKey == 0 || !tx.session.timed.Load() {
		return nil
	}
	if h.keys = append(h.keys, tx.conflictKey); len(h.keys) == 1 {
		h.since = began
	}
	if len(h.keys) < starveLosses || time.Since(h.since) < starvePeriod {
		return nil
	}
	turn := kv.NewTurn(tx.sent, h.keys, starvePeriod+2*time.Since(began))
	h.keys = h.keys[max(0, len(h.keys)-kv.MaxTurnReads):]
	var version wire.Number
	if tx.pickNode().peer.Call(tx.ctx, commitTimeout, wire.OpTurn, turn, &version) != nil {
		return nil // it goes on without
	}
	raise(&tx.session.seen, kv.Version(version))
	return &turn.Ticket
}

// giveUpTurn ends a turn that no commit has ended.
func (tx *Tx) giveUpTurn() {
	if tx.ticket != nil {
		_ = tx.pickNode().peer.Call(tx.ctx, starvePeriod, wire.OpTurn, &kv.Turn{Ticket: *tx.ticket}, new(wire.Number)) // it ends by itself too
	}
}
