package workload

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const laneCounterKeys = 2

// laneCounters are incremented in lanes. An increment's value is known only once it has succeeded.
type laneCounters struct {
	journal[counterOp]
	// carry carries an operation out, and burst is how many a client may have under way.
	carry func(op *counterOp, ctx context.Context, c *Client) error
	burst int
}

func newRedisCounter(time.Time) Workload { return &laneCounters{carry: (*counterOp).byRedis, burst: 1} }
func newLane(time.Time) Workload         { return &laneCounters{carry: (*counterOp).byLibrary, burst: 4} }

func (w *laneCounters) Step(ctx context.Context, c *Client) {
	var rivals sync.WaitGroup
	for range 1 + c.Rand.IntN(w.burst) {
		op, class := counterOp{Key: c.Rand.Int64N(laneCounterKeys), Increment: !c.Reader && !c.oneIn(3), reading: c.oneIn(20)}, Read
		if op.Increment {
			class = Update
		}
		rivals.Go(func() {
			op.span = c.attempt(class, func() error { return w.carry(&op, ctx, c) })
			w.add(op)
		})
	}
	rivals.Wait()
}

func (op *counterOp) byRedis(ctx context.Context, c *Client) error {
	command := map[bool]string{true: "incr", false: "get"}[op.Increment]
	reply, err := c.redis(ctx, op.Increment, []string{command, keyName("redis-counter/", op.Key)})
	if err == nil && !reply.Null {
		op.Value, err = strconv.ParseInt(reply.Text, 10, 64)
	}
	return err
}

func (op *counterOp) byLibrary(ctx context.Context, c *Client) (err error) {
	key := keyName("lane/", op.Key)
	switch {
	case op.Increment && op.reading: // it is slow, so it needs turns, and it goes through another key's lane
		return c.DB.Update(ctx, func(tx *client.Tx) (err error) {
			op.Value, err = tx.Increment(key, 1)
			Sleep(ctx, 5*time.Millisecond)
			return cmp.Or(err, tx.Add("lane/tally", 1))
		})
	case op.Increment:
		op.Value, err = c.DB.Increment(ctx, key, 1)
		return err
	}
	// An update that writes nothing must be as current as a strict read.
	return c.DB.Update(ctx, func(tx *client.Tx) error {
		values, err := tx.GetMany([]string{key})
		if op.Value = 0; err == nil && values[0] != nil {
			op.Value, err = strconv.ParseInt(string(values[0]), 10, 64)
		}
		return err
	})
}

func (w *laneCounters) Finish(ctx context.Context, c *Client) error {
	for key := range int64(laneCounterKeys) {
		op, began := counterOp{Key: key, Final: true}, c.Meter.Now()
		if err := Insist(ctx, func() error { return w.carry(&op, ctx, c) }); err != nil {
			return err
		}
		op.span = c.succeededSince(began)
		w.add(op)
	}
	return nil
}

// Check wants a linearizable counter: no value returned by two increments, none above
// the number of increments begun, and none below one that anybody had seen before.
func (w *laneCounters) Check() (check verdict.Check) {
	var seen coverage
	for _, ops := range groups(w.ops, func(op counterOp) (int64, time.Duration) { return op.Key, op.Ended }) {
		var begun []time.Duration
		for _, op := range ops {
			if seen.count(op.span, op.Increment, op.Final); op.Increment && !op.failed() {
				begun = append(begun, op.Began)
			}
		}
		slices.Sort(begun)
		var highest records
		returned := map[int64]*counterOp{}
		for i := range ops {
			op := &ops[i]
			if !op.ok() {
				continue
			}
			if most, _ := slices.BinarySearch(begun, op.Ended); op.Value > int64(most) {
				check.Anomaly("extra-increment", op.Ended, "only %d increments can have taken effect\n%v", most, op)
			}
			if missed := highest.missedBy(op, op.Began); missed != nil {
				check.Anomaly("stale-read", op.Ended, "the second missed what the first had returned\n%v\n%v", missed, op)
			}
			if highest = highest.with(op); op.Increment && returned[op.Value] != nil {
				check.Anomaly("lost-update", op.Ended, "two increments returned the same value\n%v\n%v", returned[op.Value], op)
			} else if op.Increment {
				returned[op.Value] = op
			}
		}
	}
	seen.conclude(&check)
	return check
}
