package redis

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
)

const (
	// conflictPatience is how long a command is tried again after conflicts.
	conflictPatience = 10 * time.Second
	// expiryPatience is how long it waits for a key that is due to be gone.
	expiryPatience = 300 * time.Millisecond
	// After splitAfter conflicts, commands that need not be one transaction are parted.
	splitAfter = 3
)

var (
	errContended = errors.New("other transactions keep changing its keys")
)

// executor runs transactions on one service.
type executor struct {
	node     *service.Service
	patience time.Duration // with an outage

	mu    sync.Mutex
	lanes map[string]*lane
}

func newExecutor(node *service.Service, patience time.Duration) *executor {
	return &executor{node: node, patience: patience, lanes: map[string]*lane{}}
}

// request is a run that is being executed.
type request struct {
	conn  *conn
	steps []step
	needs
	// mark is where its replies start, and began is when.
	mark  int
	began time.Time
	done  chan error
	call  call
}

// execute appends the replies of steps to c's or, with an error, leaves those as they were.
func (e *executor) execute(c *conn, steps []step) (err error) {
	r := &c.request
	*r = request{conn: c, steps: steps, mark: len(c.reply.Buf), began: time.Now(), done: r.done}
	r.add(steps)
	shared := r.writes && r.bytes < laneBytes && (len(r.key) > 0 || !r.reads)
	if shared {
		err = e.share(r)
	}
	if !shared || errors.Is(err, errLeftLane) {
		err = e.transact(&c.txn, []*request{r})
	}
	if err != nil {
		c.reply.Buf = c.reply.Buf[:r.mark]
	}
	*r = request{done: r.done}
	return err
}

// transact carries out some runs as one transaction, again after a conflict or failure.
func (e *executor) transact(t *txn, runs []*request) error {
	defer t.end()
	first := runs[0]
	// A transaction that commits needs no proof that its snapshot was fresh.
	proven, waited := first.reads && !first.writes, false
	for conflicts, failures := 0, 0; ; {
		err := e.attempt(t, runs, proven)
		size, wantsRoom := errors.AsType[roomWanted](err)
		switch {
		case wantsRoom:
			t.end()
			c := first.conn
			c.reply.Buf = bytes.Clone(c.reply.Buf[:first.mark])
			if err := c.output.reserve(c.ctx, max(int(size), min(2*int(size), c.output.limit)), c.server.patience.client); err != nil {
				return err
			}
			continue
		case err != nil:
		case t.outdated:
			continue
		case t.overdue != 0 && (!waited || t.logTime == 0) && time.Since(first.began) < expiryPatience:
			e.node.AwaitTime(e.node.Context(), t.overdue)
			if waited = true; t.logTime == 0 { // in format 1 only its delete will do
				time.Sleep(5 * time.Millisecond)
			}
			continue
		case len(t.writes) > 0:
			err = e.commit(t, first.began)
		case !proven && first.reads:
			proven = true
			continue
		}
		switch {
		case err == nil, errors.Is(err, errLeftLane), errors.Is(err, kv.ErrTooLarge), wire.CodeOf(err) == wire.CodeUnknown, wire.CodeOf(err) == wire.CodeDiskFull:
			return err
		case errors.Is(err, errContended):
			if conflicts++; conflicts >= splitAfter && divisible(t, runs) || time.Since(first.began) > conflictPatience {
				return err
			}
			// The conflict has been applied here, so the first retry need not wait.
			if conflicts > 1 {
				time.Sleep(retry.AfterConflict.Delay(min(conflicts-1, 5)))
			}
		case !e.pause(first.began, failures):
			return err
		default:
			failures++
		}
	}
}

// divisible reports whether the steps of t would be better off apart. They would not
// if all that they read is one key.
func divisible(t *txn, runs []*request) bool {
	steps := runs[0].steps
	several := len(runs) > 1 || len(steps) > 1 || steps[0].cmd != nil && steps[0].cmd.flags&piecemeal != 0
	return several && (len(t.reads) > 1 || len(t.ranges) > 0)
}

// attempt runs every step at one snapshot: a fresh one if it is to be proven.
func (e *executor) attempt(t *txn, runs []*request, proven bool) (err error) {
	var snapshot service.Moment
	for _, r := range runs {
		switch {
		case !proven:
			snapshot, err = e.node.Newest()
		case r.conn.readOnly && !r.writes:
			snapshot, err = e.node.Fresh(r.conn.arrived, wire.DefaultMaxStale)
		default:
			snapshot, err = e.node.Fresh(r.conn.arrived, 0)
		}
		if err != nil && (r.reads || r.writes) {
			return err
		}
	}
	t.begin(e.node, snapshot)
	for _, r := range runs {
		r.call = call{txn: t, Writer: &r.conn.reply, conn: r.conn}
		r.call.Buf = r.call.Buf[:r.mark]
		for i := 0; i < len(r.steps) && t.failed == nil; i++ {
			r.steps[i].do(&r.call)
		}
	}
	return t.failed
}

// commit sends a transaction, unchanged, until it learns what became of it. Only an
// error of CodeUnknown leaves that open.
func (e *executor) commit(t *txn, began time.Time) error {
	built, err := t.build()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(e.node.Context(), max(0, e.patience-time.Since(began))+time.Second+wire.Allowance(t.bytes))
	defer cancel()
	failures := -1
	verdict, inDoubt, err := retry.Commit(func() (kv.Verdict, error) { return e.node.Commit(ctx, built) }, func(failure error, inDoubt bool) error {
		// One that is not in doubt is better made anew, from a later snapshot.
		if failures++; !inDoubt || ctx.Err() != nil || !e.pause(began, failures) {
			return failure
		}
		return nil
	})
	switch {
	case inDoubt:
		return wire.Errorf(wire.CodeUnknown, "%v", err)
	case err == nil && !verdict.TookEffect():
		return errContended
	}
	return err
}

// pause backs off after a failure, and reports whether to try again.
func (e *executor) pause(began time.Time, failures int) bool {
	if time.Since(began) > e.patience {
		return false
	}
	select {
	case <-e.node.Context().Done():
		return false
	case <-time.After(retry.AfterFailure.Delay(failures)):
		return true
	}
}
