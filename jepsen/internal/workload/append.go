package workload

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/listappend"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const appendPrefix = "append/"

// appends runs transactions of reads and appends on lists.
type appends struct {
	recorder *history.Recorder
	keys     *window
	elements atomic.Int64
	finished bool

	model listappend.Model
	// transact and readAll fill in what the reads return. readAll is strict.
	transact func(ctx context.Context, c *Client, ops []history.Op, strict bool) error
	readAll  func(ctx context.Context, c *Client, ops []history.Op) error
}

func newAppend(origin time.Time) Workload {
	return &appends{recorder: history.NewRecorder(origin), keys: newWindow(16, 24), model: listappend.RAMDUR, transact: appendByLibrary, readAll: readByLibrary}
}

func (a *appends) Step(ctx context.Context, c *Client) {
	class, ops := Read, make([]history.Op, 1+c.Rand.IntN(4))
	mayWrite := !c.Reader && !c.oneIn(4)
	for i := range ops {
		switch {
		case mayWrite && c.oneIn(2):
			class, ops[i] = Update, history.Append(a.keys.pick(c, true), a.elements.Add(1))
		case c.oneIn(10): // most likely retired, and in no cache
			ops[i] = history.Read(c.Rand.Int64N(a.keys.count()))
		default:
			ops[i] = history.Read(a.keys.pick(c, false))
		}
	}
	strict := c.oneIn(4)
	if strict {
		a.recorder.InvokeStrict(c.Process, ops...)
	} else {
		a.recorder.Invoke(c.Process, ops...)
	}
	switch s := c.attempt(class, func() error { return a.transact(ctx, c, ops, strict) }); {
	case s.ok():
		a.recorder.OK(c.Process, ops...)
	case s.failed():
		a.recorder.Fail(c.Process)
	default:
		a.recorder.Info(c.Process)
	}
}

func appendByLibrary(ctx context.Context, c *Client, ops []history.Op, strict bool) error {
	var opts []client.TxOption
	if strict {
		opts = append(opts, client.Strict())
	}
	return c.once(ctx, func(tx *client.Tx) error { return runSteps(ctx, c, tx, ops) }, opts...)
}

func readByLibrary(ctx context.Context, c *Client, ops []history.Op) error {
	return c.DB.View(ctx, func(tx *client.Tx) error {
		lists, err := getLists(tx, keyRange(appendPrefix, ops[0].Key, ops[0].Key+int64(len(ops))))
		for i, list := range lists {
			ops[i].List = list
		}
		return err
	}, client.Strict())
}

func runSteps(ctx context.Context, c *Client, tx *client.Tx, ops []history.Op) error {
	for i, op := range ops {
		key := keyName(appendPrefix, op.Key)
		list, err := getList(tx, key)
		if err == nil && op.Kind == history.KindAppend {
			err = putList(tx, key, append(list, op.Element)...)
		} else {
			ops[i].List = list
		}
		if err != nil {
			return err
		}
		c.dawdle(ctx)
	}
	return nil
}

func (a *appends) Finish(ctx context.Context, c *Client) error {
	const batch = 64
	for first, count := int64(0), a.keys.count(); first < count; first += batch {
		ops := make([]history.Op, min(batch, count-first))
		for i := range ops {
			ops[i] = history.Read(first + int64(i))
		}
		a.recorder.InvokeStrict(c.Process, ops...)
		if err := Insist(ctx, func() error { return a.readAll(ctx, c, ops) }); err != nil {
			a.recorder.Fail(c.Process)
			return err
		}
		a.recorder.OK(c.Process, ops...)
	}
	a.finished = true
	return nil
}

func (a *appends) Check() verdict.Check {
	h := a.recorder.History()
	result := listappend.Check(h, a.model)
	check := verdict.Check{
		Summary: fmt.Sprintf("%d transactions succeeded, %d failed, %d unknown; model %v", result.OK, result.Failed, result.Unknown, result.Model),
		Counts:  result.Counts,
	}
	for _, anomaly := range result.Anomalies {
		witness := verdict.Witness{Kind: anomaly.Name(), Text: anomaly.String()}
		for _, txn := range anomaly.Txns {
			witness.At = max(witness.At, txn.Invoked.Time)
		}
		check.Witnesses = append(check.Witnesses, witness)
	}
	if result.Reason != "" {
		check.Doubt("%s", result.Reason)
	}
	if !slices.ContainsFunc(h, func(txn history.Txn) bool { return txn.Outcome == history.OK && txn.IsUpdate() }) {
		check.Doubt("no append committed")
	}
	if !a.finished {
		check.Doubt("the final reads were not completed, so lost appends may have gone unseen")
	}
	return check
}

func (a *appends) WriteHistory(w io.Writer) error { return history.Encode(w, a.recorder.History()) }
