package workload

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
)

// defaultStale is the promised staleness of a read without options.
const defaultStale = 5 * time.Second

// counterOp increments or reads a counter.
type counterOp struct {
	span
	Key       int64 `json:"key"`
	Increment bool  `json:"increment,omitempty"`
	// Value is what was read, or what an increment's last attempt wrote.
	Value int64 `json:"value"`
	// MaxStale is the bound that a read was promised.
	MaxStale time.Duration `json:"max_stale,omitempty"`
	// After is the value that the session behind a read's token had seen.
	After int64 `json:"after,omitempty"`
	Final bool  `json:"final,omitempty"`
	// reading makes an increment read its counter, where a lane could do that for it.
	reading bool
}

func (op counterOp) String() string {
	switch {
	case op.Increment:
		return op.describe("increment counter %d to %d", op.Key, op.Value)
	case op.MaxStale == 0:
		return op.describe("read counter %d as %d, strictly", op.Key, op.Value)
	}
	return op.describe("read counter %d as %d, at most %v stale", op.Key, op.Value, op.MaxStale)
}

// counters is what the counter and session workloads share. A counter only
// grows, so a value says exactly how new the snapshot behind it is.
type counters struct {
	journal[counterOp]
	prefix string
	count  int64
}

func (w *counters) increment(ctx context.Context, c *Client, key int64) counterOp {
	op, name := counterOp{Key: key, Increment: true}, keyName(w.prefix, key)
	op.span = c.attempt(Update, func() error {
		return c.DB.Update(ctx, func(tx *client.Tx) error {
			n, err := getNumber(tx, name)
			if err != nil {
				return err
			}
			op.Value = n + 1
			return putNumber(tx, name, op.Value)
		})
	})
	w.add(op)
	return op
}

// read completes op, whose MaxStale and After say what opts promise.
func (w *counters) read(ctx context.Context, c *Client, op counterOp, opts ...client.TxOption) counterOp {
	op.span = c.attempt(Read, func() error {
		return c.DB.View(ctx, func(tx *client.Tx) error {
			read := getList
			if c.oneIn(2) {
				read = cachedList
			}
			list, err := read(tx, keyName(w.prefix, op.Key))
			op.Value = number(list)
			return err
		}, opts...)
	})
	w.add(op)
	return op
}

func (w *counters) Finish(ctx context.Context, c *Client) error {
	return c.readAll(ctx, w.prefix, w.count, func(s span, first int64, values [][]int64) {
		for i, value := range values {
			w.add(counterOp{span: s, Key: first + int64(i), Value: number(value), Final: true})
		}
	})
}

// hotCounters leans on Update's retries, from several sessions and from several
// goroutines of one.
type hotCounters struct{ counters }

func newCounter(time.Time) Workload { return &hotCounters{counters{prefix: "counter/", count: 3}} }

func (w *hotCounters) Step(ctx context.Context, c *Client) {
	key := c.Rand.Int64N(w.count)
	switch {
	case c.Reader || c.oneIn(5):
		w.read(ctx, c, counterOp{Key: key}, client.Strict())
	case c.oneIn(10):
		var rivals sync.WaitGroup
		for range 3 {
			rivals.Go(func() { w.increment(ctx, c, key) })
		}
		rivals.Wait()
	default:
		w.increment(ctx, c, key)
	}
}

// sessions reads with every kind of freshness, and passes tokens between clients.
type sessions struct {
	counters
	latest atomic.Pointer[handoff]
}

// handoff is a token, with something that its session had seen.
type handoff struct {
	token      client.Token
	key, value int64
}

func newSession(time.Time) Workload {
	return &sessions{counters: counters{prefix: "session/", count: 6}}
}

var staleBounds = []time.Duration{0, 5 * time.Millisecond, 100 * time.Millisecond, 300 * time.Millisecond, time.Second, time.Hour}

func (w *sessions) Step(ctx context.Context, c *Client) {
	op := counterOp{Key: c.Rand.Int64N(w.count), MaxStale: defaultStale}
	var opts []client.TxOption
	if given := w.latest.Load(); !c.Reader && c.oneIn(2) {
		w.handOff(c, w.increment(ctx, c, op.Key))
	} else if given != nil && c.oneIn(3) {
		op.Key, op.After = given.key, given.value
		opts = append(opts, client.After(given.token))
	}
	if c.oneIn(2) {
		op.MaxStale = staleBounds[c.Rand.IntN(len(staleBounds))]
		opts = append(opts, client.MaxStale(op.MaxStale))
	}
	if op = w.read(ctx, c, op, opts...); !c.Reader {
		w.handOff(c, op)
	}
}

func (w *sessions) handOff(c *Client, op counterOp) {
	if op.ok() {
		w.latest.Store(&handoff{token: c.DB.Token(), key: op.Key, value: op.Value})
	}
}
