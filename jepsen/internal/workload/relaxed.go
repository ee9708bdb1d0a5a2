package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

type boundKind string

const (
	byAge   boundKind = "age"
	byValue boundKind = "value"
	byDrift boundKind = "drift"
)

// relaxedOp is an update that read both counters under a bound. Its span is that of the
// commit alone.
type relaxedOp struct {
	span
	Kind  boundKind     `json:"kind"`
	Bound time.Duration `json:"bound"`
	Saw   [2]int64      `json:"saw"`
}

func (op relaxedOp) String() string {
	return op.describe("commit, having read %v with a bound of %v on %s", op.Saw, op.Bound, op.Kind)
}

// relaxed has two counters, and updates that depend on them loosely.
type relaxed struct {
	counters
	readers journal[relaxedOp]
	// steadyUntil is when a clock first jumped, or 0. Bounds are in log time, which
	// can be ahead of real time from then on, and then stands still during an outage.
	steadyUntil time.Duration
}

func newRelaxed(time.Time) Workload {
	return &relaxed{counters: counters{prefix: "relaxed/", count: 2}}
}

// ClocksWereWrong implements ClockBound.
func (w *relaxed) ClocksWereWrong(during []Period) {
	if len(during) > 0 {
		w.steadyUntil = slices.MinFunc(during, func(a, b Period) int { return cmp.Compare(a.From, b.From) }).From
	}
}

func (w *relaxed) Step(ctx context.Context, c *Client) {
	switch key := c.Rand.Int64N(w.count); {
	case c.Reader:
		w.read(ctx, c, counterOp{Key: key, MaxStale: defaultStale})
	case c.oneIn(2):
		w.increment(ctx, c, key)
	default:
		w.depend(ctx, c)
	}
}

func (w *relaxed) depend(ctx context.Context, c *Client) {
	op := relaxedOp{Kind: []boundKind{byAge, byValue, byDrift}[c.Rand.IntN(3)], Bound: time.Duration(c.Rand.IntN(4)) * 10 * time.Millisecond}
	bound := map[boundKind]client.Bound{byAge: client.Within(op.Bound), byValue: client.WithinValue(op.Bound.Seconds(), 1), byDrift: client.Drift(op.Bound)}[op.Kind]
	var committing time.Duration
	op.span = c.attempt(Update, func() error {
		return c.once(ctx, func(tx *client.Tx) error {
			for i := range op.Saw {
				key := keyName(w.prefix, int64(i))
				value, err := tx.GetRelaxed(key, bound)
				if err != nil && !errors.Is(err, client.ErrNotFound) {
					return err
				}
				list, err := decodeList(key, value)
				if op.Saw[i] = number(list); err != nil {
					return err
				}
				Sleep(ctx, time.Duration(c.Rand.Int64N(int64(40*time.Millisecond))))
			}
			committing = c.Meter.Now()
			return putList(tx, w.prefix+"copy", op.Saw[:]...)
		})
	})
	op.Began = max(op.Began, committing)
	w.readers.add(op)
}

// Check wants no commit where the clients' clocks alone show that a bound was passed.
// An increment took effect between its beginning and its acknowledgement.
func (w *relaxed) Check() verdict.Check {
	check := w.counters.Check()
	var increments [2][]counterOp // those acknowledged, by value
	for _, op := range w.ops {
		if op.Increment && op.ok() {
			increments[op.Key] = append(increments[op.Key], op)
		}
	}
	for _, ops := range increments {
		slices.SortFunc(ops, func(a, b counterOp) int { return cmp.Compare(a.Value, b.Value) })
	}
	judged, overwritten := 0, 0
	for _, op := range w.readers.ops {
		if !op.ok() || w.steadyUntil != 0 && op.Ended >= w.steadyUntil {
			continue
		}
		var wrote [2]*counterOp
		var later [2][]counterOp
		for i, ops := range increments {
			n := sort.Search(len(ops), func(n int) bool { return ops[n].Value > op.Saw[i] })
			if later[i] = ops[n:]; n > 0 && ops[n-1].Value == op.Saw[i] {
				wrote[i] = &ops[n-1]
			}
		}
		for i := range later {
			if witness := op.violation(wrote[i], wrote[1-i], later[i]); witness != nil {
				check.Anomaly(string(op.Kind)+"-bound", op.Ended, "a relaxed read committed outside its bound\n%v\n%v", witness, op)
			}
		}
		if judged++; slices.ContainsFunc(later[:], func(ops []counterOp) bool { return len(ops) > 0 && ops[0].Ended < op.Began }) {
			overwritten++
		}
	}
	if judged == 0 && w.steadyUntil == 0 {
		check.Doubt("no update with a relaxed read committed")
	}
	check.Summary += fmt.Sprintf("; %d relaxed commits judged, %d of them over a later write", judged, overwritten)
	return check
}

// violation takes the increments that wrote one value read and the other, if they are
// known, and those after the first. It returns one that puts the first out of bounds.
func (op *relaxedOp) violation(wrote, wroteOther *counterOp, later []counterOp) *counterOp {
	for i := 0; i < len(later) && later[i].Ended < op.Began; i++ {
		if next := &later[i]; op.Kind == byAge && op.Began-next.Ended > op.Bound ||
			op.Kind == byValue && wrote != nil && next.Began-wrote.Ended > op.Bound ||
			op.Kind == byDrift && wroteOther != nil && wroteOther.Began-next.Ended > op.Bound {
			return next
		}
	}
	return nil
}

// WriteHistory writes the counters' operations, and then those that depend on them.
func (w *relaxed) WriteHistory(out io.Writer) error {
	var all journal[fmt.Stringer]
	for _, op := range w.ops {
		all.add(op)
	}
	for _, op := range w.readers.ops {
		all.add(op)
	}
	return all.WriteHistory(out)
}
