package client

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// commitTimeout is a little longer than a node waits for a verdict.
const commitTimeout = 3500 * time.Millisecond

func (tx *Tx) commit() error {
	if tx.failed != nil || len(tx.writes)+len(tx.adds) == 0 {
		return tx.failed
	}
	txn := tx.build()
	txn.Writes = slices.AppendSeq(make([]kv.Write, 0, len(tx.writes)), maps.Values(tx.writes))
	slices.SortFunc(txn.Writes, func(a, b kv.Write) int { return bytes.Compare(a.Key, b.Key) })
	readsExpire := txn.Expires
	for tries := (&retrier{tx: tx}); ; {
		if tx.session.timed.Load() {
			txn.Expires = readsExpire.Sooner(promised(txn.Writes))
		}
		if !tx.hasSnapshot {
			txn.Snapshot = kv.Version(max(tx.session.seen.Load(), tx.session.newest.Load()))
		}
		if txn.ID, tx.sent = kv.NewTxnID(), txn; tx.ticket != nil {
			txn.ID, tx.ticket = *tx.ticket, nil
		}
		result, err := tx.decide(txn, tries)
		if err != nil {
			return err
		}
		verdict := result.Verdict
		if result.Declined {
			if err := tx.settle(Range{}); err != nil {
				return err
			}
			return tx.commit()
		}
		// After an abort too: a new attempt should not start further back.
		raise(&tx.session.seen, verdict.Version)
		switch {
		case verdict.TookEffect():
			if tx.committed = verdict.Version; len(tx.adds) > 0 {
				tx.sum = result.Sum
			}
			return nil
		case verdict.Outcome == kv.Conflict && verdict.Key == 0 && txn.Expires != readsExpire:
			if promised(txn.Writes) != txn.Expires { // a write's deadline has come meanwhile, by this clock too
				continue
			}
			return fmt.Errorf("%w: its clock is past the deadline %v, which has yet to come by this machine's; one of the two is wrong",
				ErrUnavailable, time.Unix(0, int64(txn.Expires)).UTC())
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

// build returns what the transaction has read, to be certified.
func (tx *Tx) build() *kv.Txn {
	txn := &kv.Txn{Snapshot: tx.versions.Until, Relaxed: tx.relaxed}
	if tx.session.timed.Load() {
		txn.Expires = tx.expires
	}
	if tx.hasSnapshot { // without one, no read has returned anything
		txn.Reads = slices.AppendSeq(make([]uint64, 0, len(tx.reads)), maps.Keys(tx.reads))
	}
	slices.SortStableFunc(txn.Relaxed, func(a, b kv.RelaxedRead) int { return a.Group - b.Group })
	txn.Ranges = mergeRanges(tx.ranges)
	return txn
}

// carrier returns the connection for the transaction, and about how large that is.
func (tx *Tx) carrier() (peer *transport.Peer, size int) {
	n, size := tx.pickNode(), tx.bytes+16*tx.keys+32*len(tx.relaxed)
	if size > wire.BulkBytes {
		return tx.session.bulk.Peer(n.addr), size
	}
	return n.peer, size
}

// decide sends txn to any node until it learns what became of it.
func (tx *Tx) decide(txn *kv.Txn, tries *retrier) (result wire.JobResult, err error) {
	op, request, reply := wire.OpCommit, codec.Encodable(txn), codec.Decodable(&result.Verdict)
	if len(tx.adds) > 0 {
		job := &wire.Job{Txn: kv.Trial{Txn: *txn}}
		for key, delta := range tx.adds {
			job.Adds = append(job.Adds, wire.Add{Key: []byte(key), Delta: delta})
		}
		slices.SortFunc(job.Adds, func(a, b wire.Add) int { return bytes.Compare(a.Key, b.Key) })
		op, request, reply = wire.OpAdd, job, &result
	}
	mayCommit := false // an earlier copy
	_, inDoubt, err := retry.Commit(func() (kv.Verdict, error) {
		peer, size := tx.carrier()
		err := peer.Call(tx.ctx, commitTimeout+wire.Allowance(size), op, request, reply)
		return result.Verdict, err
	}, func(failure error, inDoubt bool) error {
		mayCommit = inDoubt
		return tries.after(failure)
	})
	if err == nil && result.Declined && mayCommit {
		inDoubt, err = true, errors.New("it was sent again, and could then not be carried out")
	}
	switch ended := tx.ctx.Err(); {
	case !inDoubt:
		return result, err
	case ended != nil:
		return result, fmt.Errorf("%w: %w", ErrOutcomeUnknown, ended)
	}
	// The cause is not wrapped, lest it be taken for "nothing was written".
	return result, fmt.Errorf("%w: %s", ErrOutcomeUnknown, err.Error())
}
