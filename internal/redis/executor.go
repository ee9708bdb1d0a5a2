package redis

import (
	"bytes"
	"errors"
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

var errContended = errors.New("other transactions keep changing its keys")

// executor runs transactions on one service.
type executor struct {
	node     *service.Service
	patience time.Duration // with an outage
}

// request is a run that is being executed.
type request struct {
	steps []step
	needs
	// mark is where its replies start, and began is when.
	mark  int
	began time.Time
	call  call
}

// execute appends the replies of steps to c's or, with an error, leaves those as they were.
func (e *executor) execute(c *conn, steps []step) error {
	r := &c.request
	*r = request{steps: steps, mark: len(c.reply.Buf), began: time.Now(), call: call{Writer: &c.reply, conn: c}}
	r.add(steps)
	err := service.ErrDeclined
	if r.writes && r.bytes < service.LaneBytes && (len(r.key) > 0 || !r.reads) {
		err = e.node.Share(r.key, r, r.bytes, r.began.Add(e.patience))
	}
	if errors.Is(err, service.ErrDeclined) {
		err = e.transact(c, r)
	}
	if err != nil {
		c.reply.Buf = c.reply.Buf[:r.mark]
	}
	*r = request{}
	return err
}

// runOn carries out every step.
func (r *request) runOn(d *service.Draft, shared bool) {
	r.call = call{Draft: d, Writer: r.call.Writer, conn: r.call.conn, shared: shared}
	r.call.Buf = r.call.Buf[:r.mark]
	for i := 0; i < len(r.steps) && d.Failed == nil; i++ {
		r.steps[i].do(&r.call)
	}
}

// transact carries out a run as a transaction of its own, again after a conflict or failure.
func (e *executor) transact(c *conn, r *request) error {
	t, until := &c.draft, r.began.Add(e.patience)
	defer t.End()
	// A transaction that commits needs no proof that its snapshot was fresh.
	proven, waited := r.reads && !r.writes, false
	for conflicts, failures := 0, 0; ; {
		err := e.attempt(c, r, proven)
		size, wantsRoom := errors.AsType[roomWanted](err)
		switch {
		case wantsRoom:
			t.End()
			c.reply.Buf = bytes.Clone(c.reply.Buf[:r.mark])
			if err := c.output.reserve(c.ctx, max(int(size), min(2*int(size), c.output.limit)), c.server.patience.client); err != nil {
				return err
			}
			continue
		case err != nil:
		case t.Outdated:
			continue
		case t.Overdue != 0 && (!waited || t.At.Time == 0) && time.Since(r.began) < expiryPatience:
			e.node.AwaitTime(e.node.Context(), t.Overdue)
			if waited = true; t.At.Time == 0 { // in format 1 only its delete will do
				time.Sleep(5 * time.Millisecond)
			}
			continue
		case t.Writes():
			err = e.commit(t, until)
		case !proven && r.reads:
			proven = true
			continue
		}
		switch {
		case err == nil, errors.Is(err, kv.ErrTooLarge), wire.CodeOf(err) == wire.CodeUnknown, wire.CodeOf(err) == wire.CodeDiskFull:
			return err
		case errors.Is(err, errContended):
			if conflicts++; conflicts >= splitAfter && r.divisible() && t.Wide() || time.Since(r.began) > conflictPatience {
				return err
			}
			// The conflict has been applied here, so the first retry need not wait.
			if conflicts > 1 {
				time.Sleep(retry.AfterConflict.Delay(min(conflicts-1, 5)))
			}
		case !e.node.Pause(until, failures):
			return err
		default:
			failures++
		}
	}
}

// divisible reports whether the run can be carried out in parts.
func (r *request) divisible() bool {
	return len(r.steps) > 1 || r.steps[0].cmd != nil && r.steps[0].cmd.flags&piecemeal != 0
}

// attempt runs every step at one snapshot: a fresh one if it is to be proven.
func (e *executor) attempt(c *conn, r *request, proven bool) (err error) {
	var snapshot service.Moment
	switch {
	case !proven:
		snapshot, err = e.node.Newest()
	case c.readOnly && !r.writes:
		snapshot, err = e.node.Fresh(c.arrived, wire.DefaultMaxStale)
	default:
		snapshot, err = e.node.Fresh(c.arrived, 0)
	}
	if err != nil && (r.reads || r.writes) {
		return err
	}
	c.draft.Begin(e.node, snapshot)
	r.runOn(&c.draft, false)
	return c.draft.Failed
}

func (e *executor) commit(t *service.Draft, until time.Time) error {
	built, err := t.Build()
	if err != nil {
		return err
	}
	verdict, err := e.node.Insist(until, built)
	if err == nil && !verdict.TookEffect() {
		return errContended
	}
	return err
}
