package client

import (
	"context"
	"iter"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// watchSilence is how long a node may send nothing before the watch moves on.
const watchSilence = 2500 * time.Millisecond

// Change is what one transaction wrote within a watched range.
type Change struct {
	Version uint64
	// Writes are in key order. A key that expires is deleted like any other.
	Writes []Write
}

// Write is a key that was set or deleted.
type Write struct {
	KeyValue
	Deleted bool
}

// Watch is WatchFrom the newest version: it yields every transaction that commits
// after Watch has returned.
func (db *DB) Watch(ctx context.Context, keys Range) (iter.Seq2[Change, error], error) {
	if _, err := keys.bounds(); err != nil {
		return nil, err
	}
	tx, err := db.Begin(ctx, Strict())
	if err != nil {
		return nil, err
	}
	if err := tx.takeSnapshot(); err != nil {
		return nil, err
	}
	return watch(tx, keys, tx.pin().Until), nil
}

// WatchFrom yields each transaction after the given version that writes within
// keys: whole, in order, and exactly once, also across the failure of nodes. To
// miss nothing after a scan, pass the [Tx.Version] of the scan's transaction.
//
// It ends only with an error or when the loop stops. The error is that of ctx;
// ErrTooOld if the next transaction has left the cluster's history, as it does
// when the loop is too slow for too long; ErrUnavailable if no node in touch with
// the cluster could be found within the retry timeout; ErrClosed; or
// ErrClusterChanged, after which the versions seen so far mean nothing. A second
// loop goes on after the last change that the first was given.
//
// Changes are fetched only as the loop takes them, so a slow loop uses no more
// memory than a fast one.
func (db *DB) WatchFrom(ctx context.Context, keys Range, version uint64) iter.Seq2[Change, error] {
	return watch(&Tx{db: db, ctx: ctx, session: db.session.Load()}, keys, kv.Version(version))
}

// watch uses tx only for its context, session and node.
func watch(tx *Tx, keys Range, after kv.Version) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		bounds, err := keys.bounds()
		w := &watcher{retrier: retrier{tx: tx}, request: wire.WatchRequest{Range: bounds, After: after}, yield: yield}
		defer func() { after = w.request.After }()
		for err == nil {
			if err = w.stream(); err == nil {
				return
			}
			err = w.after(err)
		}
		yield(Change{}, err)
	}
}

type watcher struct {
	retrier
	request wire.WatchRequest
	yield   func(Change, error) bool
}

// stream watches through one node. It returns nil if the loop has stopped.
func (w *watcher) stream() error {
	tx := w.tx
	if tx.db.ctx.Err() != nil { // the cancellation below might come after the first change
		return ErrClosed
	}
	ctx, cancel := context.WithCancel(tx.ctx)
	defer cancel()
	defer context.AfterFunc(tx.db.ctx, cancel)()

	// A vnode would only pass the stream on from a core.
	set := tx.session.nodes.Load()
	if cores := slices.DeleteFunc(slices.Clone(set.fallback), func(n *node) bool { return !n.healthy.Load() }); len(cores) > 0 {
		tx.node = cores[rand.IntN(len(cores))]
	} else {
		tx.node = set.pick()
	}
	conn, err := transport.OpenStream(ctx, tx.node.addr, tx.session.self, wire.OpWatch, &w.request)
	if err != nil {
		return err
	}
	defer conn.Close()
	for {
		var batch wire.WatchBatch
		if err := conn.Expect(wire.OpChunk, watchSilence, &batch); err != nil {
			return err
		}
		w.retrier = retrier{tx: tx}
		for _, commit := range batch.Commits {
			if err := ctx.Err(); err != nil {
				return err
			}
			change := Change{Version: uint64(commit.Version), Writes: make([]Write, len(commit.Writes))}
			for i := range commit.Writes {
				if change.Writes[i] = (Write{keyValue(&commit.Writes[i]), commit.Writes[i].Delete}); change.Writes[i].Deleted {
					change.Writes[i].Value = nil
				}
			}
			// A read prompted by the change must see it.
			raise(&tx.session.seen, commit.Version)
			if w.request.After = commit.Version; !w.yield(change, nil) {
				return nil
			}
		}
		w.request.After = batch.Through
	}
}
