// Package client is the Go library for RAM-DUR, a replicated key-value store with
// serializable transactions.
//
// A transaction reads at one snapshot and buffers its writes. [DB.Update] commits
// it if nothing that it read has changed, and otherwise runs it again. Updates are
// strictly serializable, and on a majority's disks before they return.
//
// [DB.View] runs a read-only transaction, which never conflicts. By default it
// sees everything that its DB has written or read, and is at most 5 seconds behind
// other writers; [Strict], [MaxStale] and [After] ask for more.
//
// Keys are strings of any bytes, from 1 byte to 4 KiB. Values are up to 4 MiB, and
// an empty value is not a missing one. An update may touch 100,000 keys and write
// 16 MiB; a read-only transaction may read any number.
package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

// tooOldAttempts is how often Update starts again after outlasting the history.
// A function that always takes that long must fail, not loop.
const tooOldAttempts = 3

// DB is a connection to a cluster, and one session: each of its transactions sees
// what the earlier ones wrote and read. It is safe for concurrent use, and
// goroutines should share one.
type DB struct {
	seeds       []string
	opts        options
	credentials *security.Credentials
	session     atomic.Pointer[session]
	turns       turns
	stats       *cacheStats

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	trouble bell.Bell // wakes trackNodes
	wg      sync.WaitGroup
}

// Dial connects to the cluster that the nodes at addrs belong to. Any one node
// will do: the DB learns of the others, and spreads its transactions over the
// vnodes. ctx governs only the dialling.
func Dial(ctx context.Context, addrs []string, opts ...Option) (*DB, error) {
	if len(addrs) == 0 {
		return nil, invalid(errors.New("no address to dial"))
	}
	for _, addr := range addrs {
		if err := cluster.CheckAddr(addr); err != nil {
			return nil, invalid(err)
		}
	}
	db := &DB{seeds: slices.Clone(addrs), opts: options{retryTimeout: defaultRetryTimeout}, stats: newCacheStats(), trouble: bell.New()}
	for _, opt := range opts {
		opt(&db.opts)
	}
	if db.opts.token != "" && db.opts.tls == nil {
		return nil, fmt.Errorf("%w: a token is never sent without TLS", ErrDenied)
	}
	if err := db.opts.checkCache(); err != nil {
		return nil, invalid(err)
	}
	db.credentials = security.NewCredentials(db.opts.tls, db.opts.token)
	db.ctx, db.cancel = context.WithCancel(context.Background())
	s, err := db.connect(ctx)
	if err != nil {
		db.cancel()
		return nil, err
	}
	db.session.Store(s)
	db.wg.Go(db.trackNodes)
	return db, nil
}

// Close ends the connections. Commits in progress return ErrOutcomeUnknown, and
// everything else ErrClosed.
func (db *DB) Close() error {
	db.cancel()
	db.wg.Wait()
	db.session.Load().close()
	return nil
}

// Begin starts a transaction to be ended by hand, with Commit or Rollback. It
// takes its snapshot at the first read, and uses ctx until it ends.
func (db *DB) Begin(ctx context.Context, opts ...TxOption) (*Tx, error) {
	if db.ctx.Err() != nil {
		return nil, ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	tx := &Tx{db: db, ctx: ctx, session: db.session.Load()}
	tx.txOptions = txOptions{cluster: tx.session.self.Cluster, maxStale: wire.DefaultMaxStale}
	for _, opt := range opts {
		if err := opt(&tx.txOptions); err != nil {
			return nil, err
		}
	}
	return tx, nil
}

// View runs fn once, in a read-only transaction, and returns its error.
func (db *DB) View(ctx context.Context, fn func(tx *Tx) error, opts ...TxOption) error {
	tx, err := db.Begin(ctx, opts...)
	if err != nil {
		return err
	}
	defer tx.end()
	tx.readOnly, tx.managed = true, true
	return fn(tx)
}

// Update runs fn in a transaction and commits it. On a conflict it runs fn again,
// until ctx ends, so fn must have no effects outside the transaction. If fn returns
// an error or panics, nothing is written. If it outlasts the cluster's history four
// times, the error is ErrTooOld.
//
// Goroutines of one DB that conflict on a key take turns. An fn that keeps losing to other
// processes gets a turn from the cluster, which holds their writes back for up to 2 seconds.
// So a slow fn gets through among fast ones.
//
// Any error but ErrOutcomeUnknown means that nothing was written.
//
// If fn writes nothing or returns an error, Update makes sure that what it read was
// current, at the cost of a strict read, and otherwise runs it again. With [MaxStale]
// such a result may be as stale as that allows.
func (db *DB) Update(ctx context.Context, fn func(tx *Tx) error, opts ...TxOption) error {
	return db.update(ctx, nil, fn, opts...)
}

// update is Update for a caller that may already hold a turn, which it releases.
func (db *DB) update(ctx context.Context, held *turn, fn func(tx *Tx) error, opts ...TxOption) error {
	defer func() { db.turns.release(held) }()
	var hunger hunger
	var ticket *kv.TxnID
	for conflicts, tooOld, doubts := 0, 0, 0; ; {
		began := time.Now()
		tx, err := db.Begin(ctx, opts...)
		if err == nil {
			tx.ticket, ticket = ticket, nil
			err = tx.attempt(fn, began, conflicts == 0 && held == nil)
			tx.giveUpTurn()
		}
		switch {
		case tx != nil && tx.unconfirmed && doubts < maxDoubts:
			opts, doubts = append(slices.Clip(opts), Strict()), doubts+1
			continue
		case tx != nil && tx.conflicted:
			conflicts++
		case tx != nil && tx.outlasted && errors.Is(err, ErrTooOld) && tooOld < tooOldAttempts:
			tooOld++
			continue
		case conflicts > 0 && err != nil && errors.Is(err, ctx.Err()) && !errors.Is(err, ErrOutcomeUnknown):
			return fmt.Errorf("%w, %d times, and then: %w", ErrConflict, conflicts, err)
		default:
			return err
		}
		// Goroutines of this DB take turns at the key, each for as long as it has
		// shown that it needs. Losing again means a writer elsewhere, which time may get
		// out of the way, and otherwise the cluster does.
		lease := max(shortestLease, 2*time.Since(began))
		if held != nil || conflicts > 1 {
			if ticket = hunger.lost(tx, began); ticket != nil {
				continue
			}
			db.pause(ctx, retry.AfterConflict.Delay(conflicts-1))
		}
		held = db.turns.renew(ctx, held, tx.conflictKey, lease)
	}
}

// Get reads one key in a transaction of its own.
func (db *DB) Get(ctx context.Context, key string, opts ...TxOption) (value []byte, err error) {
	err = db.View(ctx, func(tx *Tx) (err error) {
		value, err = tx.Get(key)
		return err
	}, opts...)
	return value, err
}

// GetMany reads keys at one snapshot; see [Tx.GetMany].
func (db *DB) GetMany(ctx context.Context, keys []string, opts ...TxOption) (values [][]byte, err error) {
	err = db.View(ctx, func(tx *Tx) (err error) {
		values, err = tx.GetMany(keys)
		return err
	}, opts...)
	return values, err
}

// Put sets one key in a transaction of its own.
func (db *DB) Put(ctx context.Context, key string, value []byte, opts ...PutOption) error {
	return db.Update(ctx, func(tx *Tx) error { return tx.Put(key, value, opts...) })
}

// Delete removes one key, if it exists, in a transaction of its own.
func (db *DB) Delete(ctx context.Context, key string) error {
	return db.Update(ctx, func(tx *Tx) error { return tx.Delete(key) })
}
