package client

import (
	"errors"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// maxDoubts bounds the runs that an Update adds for want of confirmation. They are strict, so
// only a key that expired just before it began can put one of them in doubt.
const maxDoubts = 3

// confirm reports whether an update that commits nothing may end with the given result: whether
// it decided on current data, or on data as stale as its caller allowed.
func (tx *Tx) confirm(result error, began time.Time) bool {
	strict := tx.bounded && tx.maxStale == 0
	switch {
	case tx.bounded && !strict, !tx.hasSnapshot && len(tx.relaxed) == 0:
		return true
	case strict && (!tx.expires.Before(kv.Time(began.UnixNano())) || !tx.session.timed.Load()):
		return true
	case tx.lost != nil && errors.Is(result, tx.lost), tx.ctx.Err() != nil && errors.Is(result, tx.ctx.Err()):
		return true // it decided nothing
	}
	trial := kv.Trial{Txn: *tx.build()}
	switch {
	case strict: // only the time is in doubt
		trial.Txn = kv.Txn{Snapshot: trial.Snapshot, Expires: trial.Expires}
	case !tx.hasSnapshot:
		trial.Snapshot = tx.relaxed[0].Until
	}
	var verdict kv.Verdict
	peer, size := tx.carrier()
	// On any failure a strict run follows, which knows how to find a node.
	return peer.Call(tx.ctx, readTimeout+wire.Allowance(size), wire.OpConfirm, &trial, &verdict) == nil && verdict.Outcome == kv.Committed
}
