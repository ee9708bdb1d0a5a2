package core

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/kv"
)

const (
	expiryPeriod = 20 * time.Millisecond
	// A round deletes at most roundKeys, so that other commits get in between,
	// in transactions of txnKeys.
	roundKeys = 2048
	txnKeys   = 256
)

// expirer deletes keys that are past their deadlines, on the leader.
//
// Each delete is an ordinary transaction that has read the key, so it aborts if
// the key has been renewed, however late it arrives and whoever leads by then. And
// a key is overdue only by the time of an entry that is already committed.
type expirer struct {
	core *member
	mark checkpoint.DeadlineMark
	// singly is set after an abort, so that a key that keeps changing cannot
	// keep its neighbours alive.
	singly bool
	// logTime was the applied log time at seenAt.
	logTime kv.Time
	seenAt  time.Time
}

func (e *expirer) step(ctx context.Context) error {
	for ctx.Err() == nil && e.core.node.IsLeader() {
		found, err := e.core.storage.db.Overdue(e.mark, roundKeys)
		if errors.Is(err, kv.ErrTooOld) { // the database moved on meanwhile
			continue
		}
		if err != nil {
			return err
		}
		if e.singly = !e.remove(ctx, &found); e.singly {
			return nil
		}
		e.mark = found.Rest
		if applied := e.core.replica.Applied().Time; applied != e.logTime {
			e.logTime, e.seenAt = applied, time.Now()
		}
		if found.Next == 0 || found.Next >= e.logTime {
			if now := max(e.logTime.Add(time.Since(e.seenAt)), kv.Time(e.core.clock.now().UnixNano())); found.Next != 0 && found.Next < now {
				e.core.node.Stamp() // nothing else has moved log time past it
			}
			break
		}
	}
	return nil
}

// remove reports whether every key was deleted.
func (e *expirer) remove(ctx context.Context, found *checkpoint.Overdue) bool {
	size := txnKeys
	if e.singly {
		size = 1
	}
	var commits sync.WaitGroup
	var failed atomic.Bool
	slices.SortFunc(found.Keys, bytes.Compare)
	for keys := range slices.Chunk(found.Keys, size) {
		txn := &kv.Txn{ID: kv.NewTxnID(), Snapshot: found.Snapshot}
		for _, key := range keys {
			txn.Reads = append(txn.Reads, kv.Hash(key))
			txn.Writes = append(txn.Writes, kv.Write{Key: key, Delete: true})
		}
		commits.Go(func() {
			if verdict, err := e.core.service.Commit(ctx, txn); err != nil || !verdict.TookEffect() {
				failed.Store(true)
			}
		})
	}
	commits.Wait()
	return !failed.Load()
}
