package core

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/server/replica"
)

const (
	expiryPeriod = 20 * time.Millisecond
	// A round deletes twice as many keys as were given deadlines during the last one, so
	// expiry keeps up with any writers. Otherwise it is small, and other commits get in between.
	leastRoundKeys = 2048
	mostRoundKeys  = 1 << 18
	txnKeys        = 256
	// holdAfter is how late the deletes may be before writers of deadlines are held back.
	holdAfter = 500 * time.Millisecond
)

// expirer deletes keys that are past their deadlines, on the leader.
//
// Each delete is an ordinary transaction that has read the key, so it aborts if
// the key has been renewed, however late it arrives and whoever leads by then. And
// a key is overdue only by the time of an entry that is already committed.
type expirer struct {
	core *member
	mark checkpoint.DeadlineMark
	next kv.Time // the first deadline from the mark on
	// logTime was the applied log time at seenAt.
	logTime kv.Time
	seenAt  time.Time
}

func (e *expirer) step(ctx context.Context) error {
	for limit := leastRoundKeys; ctx.Err() == nil; {
		if applied := e.core.replica.Applied().Time; applied != e.logTime {
			if applied < e.logTime { // new deadlines may be before the mark
				e.mark = nil
			}
			e.logTime, e.seenAt = applied, time.Now()
		}
		e.core.machine.deadlines.Store(0)
		if !e.core.node.IsLeader() {
			break
		}
		found, err := e.look(limit)
		if errors.Is(err, kv.ErrTooOld) { // the database moved on meanwhile
			continue
		}
		if err != nil || !e.remove(ctx, &found) {
			return err
		}
		if e.mark, e.next = found.Rest, found.Next; found.Next == 0 || !e.awaitDeadline(ctx, found.Next) {
			break
		}
		limit = int(min(max(2*e.core.machine.deadlines.Load(), leastRoundKeys), mostRoundKeys))
	}
	return nil
}

// look finds overdue keys. That takes longer than to write them, so writers who are getting
// ahead wait for it.
func (e *expirer) look(limit int) (found checkpoint.Overdue, err error) {
	find := func() { found, err = e.core.storage.db.Overdue(e.mark, limit) }
	if limit > leastRoundKeys && e.next.Add(holdAfter) < e.logTime {
		e.core.node.Hold(find)
	} else {
		find()
	}
	return found, err
}

// awaitDeadline moves log time past a deadline that comes before the next step, and reports
// whether it has.
func (e *expirer) awaitDeadline(ctx context.Context, deadline kv.Time) bool {
	passed := func(a *replica.Applied) bool { return a.Time > deadline }
	left := time.Duration(deadline - max(e.logTime.Add(time.Since(e.seenAt)), e.core.service.Now()))
	if left > expiryPeriod {
		return false
	}
	for _, patience := range []time.Duration{left, expiryPeriod} {
		waiting, cancel := context.WithTimeout(ctx, patience)
		_, err := e.core.replica.Await(waiting, passed)
		if cancel(); err == nil {
			return true
		}
		e.core.node.Stamp()
	}
	return false
}

// remove reports whether every key has been deleted or rewritten.
func (e *expirer) remove(ctx context.Context, found *checkpoint.Overdue) bool {
	var commits sync.WaitGroup
	var failed atomic.Bool
	for keys := range slices.Chunk(found.Keys, txnKeys) {
		commits.Go(func() {
			if !e.removeBatch(ctx, keys, found.Snapshot) {
				failed.Store(true)
			}
		})
	}
	commits.Wait()
	return !failed.Load()
}

// removeBatch tries again without the keys that have changed, so that those cannot keep
// their neighbours alive.
func (e *expirer) removeBatch(ctx context.Context, keys [][]byte, snapshot kv.Version) (done bool) {
	for known := true; known && len(keys) > 0; {
		txn := &kv.Txn{ID: kv.NewTxnID(), Snapshot: snapshot}
		for _, key := range keys {
			txn.Reads = append(txn.Reads, kv.Hash(key))
			txn.Writes = append(txn.Writes, kv.Write{Key: key, Delete: true})
		}
		verdict, err := e.core.service.Commit(ctx, txn)
		if err != nil || verdict.Outcome != kv.Conflict {
			return err == nil && verdict.TookEffect()
		}
		keys = slices.DeleteFunc(keys, func(key []byte) bool {
			written, _, err := e.core.service.WrittenSince(key, snapshot)
			known = known && err == nil
			return written
		})
	}
	return len(keys) == 0
}
