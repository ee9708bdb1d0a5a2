package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// pause sleeps for d, or until ctx ends or the DB is closed.
func (db *DB) pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	case <-db.ctx.Done():
	}
}

// retrier decides whether one request goes on after a failure.
type retrier struct {
	tx                *Tx
	failures, denials int
	since             time.Time
	last              error
	answered          bool // last came from a node
}

// after takes the error of an attempt. It returns nil, after a pause, if another
// should be made on another node, and otherwise the error for the caller.
func (r *retrier) after(err error) error {
	tx, db := r.tx, r.tx.db
	if ended := tx.ctx.Err(); ended != nil && (errors.Is(err, ended) || errors.Is(err, context.Cause(tx.ctx))) {
		db.doubt(tx.session, tx.node)
		if r.last == nil {
			return ended
		}
		return fmt.Errorf("%w (%w)", r.last, ended)
	}
	// What a node said explains more than that another is down.
	code := wire.CodeOf(err)
	if code != 0 || !r.answered {
		r.last, r.answered = fmt.Errorf("%w: %s", kindOf(err), err.Error()), code != 0
	}
	switch {
	case db.ctx.Err() != nil:
		return ErrClosed
	case db.session.Load().self.Cluster != tx.session.self.Cluster:
		return fmt.Errorf("%w: the transaction began on cluster %v", ErrClusterChanged, tx.session.self.Cluster)
	case db.session.Load() != tx.session:
		return fmt.Errorf("%w: the cores have moved to new addresses since the transaction began", ErrUnavailable)
	case code == wire.CodeInvalid, code == wire.CodeTooOld, code == wire.CodeTooLarge, code == wire.CodeDiskFull,
		code == wire.CodeDenied && !errors.Is(err, transport.ErrNotSent):
		return r.last
	case code != wire.CodeOverloaded:
		db.avoid(tx.node)
	}
	if r.failures == 0 {
		r.since = time.Now()
	}
	// One node may be behind with its tokens, but not all of them.
	if code == wire.CodeDenied {
		r.denials++
	}
	if time.Since(r.since) >= db.opts.retryTimeout || r.denials > len(tx.session.nodes.Load().all) {
		return r.last
	}
	db.pause(tx.ctx, retry.AfterFailure.Delay(r.failures))
	r.failures++
	tx.node = nil
	return nil
}
