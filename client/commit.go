package client

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// commitTimeout is a little longer than a node waits for a verdict.
const commitTimeout = 3500 * time.Millisecond

func (tx *Tx) commit() error {
	if tx.ended {
		return errEnded
	}
	defer tx.end()
	if tx.failed != nil || len(tx.writes) == 0 {
		return tx.failed
	}
	txn := tx.build()
	for tries := (&retrier{tx: tx}); ; {
		if !tx.hasSnapshot {
			txn.Snapshot = kv.Version(max(tx.session.seen.Load(), tx.session.newest.Load()))
		}
		txn.ID = kv.NewTxnID()
		verdict, err := tx.decide(txn, tries)
		if err != nil {
			return err
		}
		// After an abort too: a new attempt should not start further back.
		raise(&tx.session.seen, verdict.Version)
		switch {
		case verdict.TookEffect():
			tx.committed = verdict.Version
			return nil
		case verdict.Outcome == kv.Conflict:
			tx.conflicted, tx.conflictKey = true, verdict.Key
			return ErrConflict
		case tx.hasSnapshot:
			tx.outlasted = true
			return fmt.Errorf("%w: its snapshot, version %d, has left the certification window", ErrTooOld, txn.Snapshot)
		}
		// It read nothing, so only its base was too old, and that can be renewed.
		if err := tries.after(wire.Errorf(wire.CodeOverloaded, "commits leave the certification window faster than this one can arrive")); err != nil {
			return err
		}
	}
}

func (tx *Tx) build() *kv.Txn {
	txn := &kv.Txn{Snapshot: tx.versions.Until, Relaxed: tx.relaxed, Writes: make([]kv.Write, 0, len(tx.writes))}
	if tx.hasSnapshot { // without one, no read has returned anything
		txn.Reads = slices.AppendSeq(make([]uint64, 0, len(tx.reads)), maps.Keys(tx.reads))
	}
	slices.SortStableFunc(txn.Relaxed, func(a, b kv.RelaxedRead) int { return a.Group - b.Group })
	txn.Ranges = mergeRanges(tx.ranges)
	txn.Writes = slices.AppendSeq(txn.Writes, maps.Values(tx.writes))
	slices.SortFunc(txn.Writes, func(a, b kv.Write) int { return bytes.Compare(a.Key, b.Key) })
	return txn
}

// decide sends txn to any node until it learns what became of it.
func (tx *Tx) decide(txn *kv.Txn, tries *retrier) (kv.Verdict, error) {
	size := tx.bytes + 16*tx.keys + 32*len(tx.relaxed)
	verdict, inDoubt, err := retry.Commit(func() (verdict kv.Verdict, err error) {
		peer := tx.pickNode().peer
		if size > wire.BulkBytes {
			peer = tx.session.bulk.Peer(tx.node.addr)
		}
		err = peer.Call(tx.ctx, commitTimeout+wire.Allowance(size), wire.OpCommit, txn, &verdict)
		return verdict, err
	}, func(failure error, _ bool) error { return tries.after(failure) })
	switch ended := tx.ctx.Err(); {
	case !inDoubt:
		return verdict, err
	case ended != nil:
		return verdict, fmt.Errorf("%w: %w", ErrOutcomeUnknown, ended)
	}
	// The cause is not wrapped, lest it be taken for "nothing was written".
	return verdict, fmt.Errorf("%w: %s", ErrOutcomeUnknown, err.Error())
}
