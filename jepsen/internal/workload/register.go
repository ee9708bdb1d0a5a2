package workload

import (
	"context"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const (
	registerPrefix = "register/"
	// The search is exponential in a key's concurrent operations, so a key gets
	// few, and the keys that run out of time share searchBudget.
	registerUses = 20
	searchBudget = time.Minute
)

// registerOp reads a register, writes it blindly, or does both. The value 0 is a
// missing key; every other value is written once at most.
type registerOp struct {
	span
	Key    int64 `json:"key"`
	Reads  bool  `json:"reads,omitempty"`
	Saw    int64 `json:"saw,omitempty"`
	Writes bool  `json:"writes,omitempty"`
	Wrote  int64 `json:"wrote,omitempty"`
	Final  bool  `json:"final,omitempty"`
}

func (op registerOp) String() string {
	switch {
	case !op.Writes:
		return op.describe("read %d", op.Saw)
	case !op.Reads:
		return op.describe("write %d", op.Wrote)
	}
	return op.describe("swap %d for %d", op.Saw, op.Wrote)
}

type registers struct {
	journal[registerOp]
	keys   *window
	values atomic.Int64
}

func newRegister(time.Time) Workload { return &registers{keys: newWindow(3, registerUses)} }

func (r *registers) Step(ctx context.Context, c *Client) {
	op := registerOp{Key: r.keys.pick(c, true), Writes: !c.Reader && !c.oneIn(4)}
	op.Reads = !op.Writes || c.oneIn(3)
	class, opts := Read, []client.TxOption{client.Strict()}
	if op.Writes {
		// A swap is not strict: certification alone must make its read current.
		class, opts = Update, nil
		if !c.oneIn(8) {
			op.Wrote = r.values.Add(1)
		}
	}
	key := keyName(registerPrefix, op.Key)
	op.span = c.attempt(class, func() error {
		return c.once(ctx, func(tx *client.Tx) (err error) {
			if op.Reads {
				op.Saw, err = getNumber(tx, key)
			}
			if op.Writes && err == nil {
				err = putNumber(tx, key, op.Wrote)
			}
			return err
		}, opts...)
	})
	r.add(op)
}

func (r *registers) Finish(ctx context.Context, c *Client) error {
	return c.readAll(ctx, registerPrefix, r.keys.count(), func(s span, first int64, values [][]int64) {
		for i, value := range values {
			r.add(registerOp{span: s, Key: first + int64(i), Reads: true, Saw: number(value), Final: true})
		}
	})
}

// An operation of unknown outcome never returns, so the search may put it last,
// where it has no effect on anything.
var registerModel = porcupine.Model{
	Init: func() any { return int64(0) },
	Step: func(state, input, _ any) (bool, any) {
		switch op := input.(*registerOp); {
		case op.Reads && op.Saw != state.(int64):
			return !op.ok(), state
		case op.Writes:
			return true, op.Wrote
		}
		return true, state
	},
}

// Check wants each key's operations to be linearizable.
func (r *registers) Check() (check verdict.Check) {
	var seen coverage
	budget, undecided := searchBudget, 0
	for key, ops := range groups(r.ops, func(op registerOp) (int64, time.Duration) { return op.Key, op.Ended }) {
		for _, op := range ops {
			seen.count(op.span, op.Writes, op.Final)
		}
		patience := max(budget/2, 100*time.Millisecond)
		switch porcupine.CheckOperationsTimeout(registerModel, searchable(ops), patience) {
		case porcupine.Ok:
		case porcupine.Unknown:
			budget -= patience
			undecided++
		case porcupine.Illegal:
			ops = shortestIllegal(ops)
			lines := make([]string, len(ops))
			for i, op := range ops {
				lines[i] = op.String()
			}
			check.Anomaly("not-linearizable", ops[len(ops)-1].Ended,
				"no order of these operations on key %d keeps to real time (0 is a missing key)\n%s", key, strings.Join(lines, "\n"))
		}
	}
	if undecided > 0 {
		check.Doubt("the search ran out of time on %d keys", undecided)
	}
	seen.conclude(&check)
	return check
}

// searchable leaves out what failed, and unknown writes of values that nobody
// saw: if any order explains the history, one without them does.
func searchable(ops []registerOp) (kept []porcupine.Operation) {
	for i := range ops {
		op, returned := &ops[i], int64(ops[i].Ended)
		if !op.ok() {
			observed := op.Wrote == 0 || slices.ContainsFunc(ops, func(other registerOp) bool { return other.Saw == op.Wrote })
			if op.failed() || !op.Writes || !observed {
				continue
			}
			returned = math.MaxInt64
		}
		kept = append(kept, porcupine.Operation{Input: op, Call: int64(op.Began), Return: returned})
	}
	return kept
}

// shortestIllegal drops the reads that the anomaly does not need.
func shortestIllegal(ops []registerOp) []registerOp {
	for i := len(ops) - 1; i >= 0; i-- {
		if ops[i].Writes {
			continue
		}
		without := slices.Delete(slices.Clone(ops), i, i+1)
		if porcupine.CheckOperationsTimeout(registerModel, searchable(without), 100*time.Millisecond) == porcupine.Illegal {
			ops = without
		}
	}
	return ops
}
