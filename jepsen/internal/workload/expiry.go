package workload

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const (
	expiryPrefix = "expiry/"
	// expiryPatience is how long the healed cluster has to delete what is overdue.
	expiryPatience = 15 * time.Second
)

type expiryAction string

const (
	expiryPut     expiryAction = "put"
	expiryPersist expiryAction = "persist"
	expiryFind    expiryAction = "find"
)

// expiryOp is about one key, which is put once with a TTL, and may be made to
// persist at about the time when it is due.
type expiryOp struct {
	span
	Action expiryAction  `json:"action"`
	Key    int64         `json:"key"`
	TTL    time.Duration `json:"ttl,omitempty"`
	Found  bool          `json:"found,omitempty"`
	Final  bool          `json:"final,omitempty"`
}

func (op expiryOp) String() string {
	if op.Action == expiryPut {
		return op.describe("put %d with a TTL of %v", op.Key, op.TTL)
	}
	return op.describe("%s %d; found: %t", op.Action, op.Key, op.Found)
}

// Period is a stretch of a run.
type Period struct{ From, Until time.Duration }

// ClockBound is a Workload with a promise that holds only while the cores' wall
// clocks are steady. It is told, before Check, when they were not.
type ClockBound interface {
	ClocksWereWrong(during []Period)
}

type expiry struct {
	journal[expiryOp]
	keys        atomic.Int64
	wrongClocks []Period
}

func newExpiry(time.Time) Workload { return new(expiry) }

// ClocksWereWrong implements ClockBound.
func (e *expiry) ClocksWereWrong(during []Period) { e.wrongClocks = during }

func (e *expiry) Step(ctx context.Context, c *Client) {
	newest := e.keys.Load()
	op := expiryOp{Key: newest - c.Rand.Int64N(min(16, newest+1))}
	switch {
	case c.Reader || c.oneIn(2):
		op.Action = expiryFind
		op.span = c.attempt(Read, func() error {
			_, err := c.DB.Get(ctx, keyName(expiryPrefix, op.Key), client.Strict())
			return op.note(err)
		})
	case c.oneIn(4):
		op.Action = expiryPersist
		op.span = c.attempt(Update, func() error {
			return c.once(ctx, func(tx *client.Tx) error { return op.note(tx.Persist(keyName(expiryPrefix, op.Key))) }, client.Strict())
		})
	default:
		op = expiryOp{Action: expiryPut, Key: e.keys.Add(1) - 1, TTL: time.Duration(5+c.Rand.IntN(400)) * time.Millisecond}
		key := keyName(expiryPrefix, op.Key)
		op.span = c.attempt(Update, func() error { return c.DB.Put(ctx, key, encodeList(key, 1), client.TTL(op.TTL)) })
	}
	e.add(op)
}

// note records whether the key was found, and returns any other error.
func (op *expiryOp) note(err error) error {
	if op.Found = err == nil; errors.Is(err, client.ErrNotFound) {
		return nil
	}
	return err
}

func (e *expiry) Finish(ctx context.Context, c *Client) error {
	waiting, cancel := context.WithTimeout(ctx, expiryPatience)
	defer cancel()
	// What is still there after this shows in the final reads.
	_ = Insist(waiting, func() error {
		return c.DB.View(waiting, func(tx *client.Tx) error {
			for row, err := range tx.Scan(client.Prefix(expiryPrefix), client.KeysOnly()) {
				if err != nil || !row.Deadline.IsZero() {
					return errors.Join(err, errors.New("a key has yet to expire"))
				}
			}
			return nil
		}, client.Strict())
	})
	return c.readAll(ctx, expiryPrefix, e.keys.Load(), func(at span, first int64, values [][]int64) {
		for i, value := range values {
			e.add(expiryOp{span: at, Action: expiryFind, Key: first + int64(i), Found: value != nil, Final: true})
		}
	})
}

// Check wants a key to last for its TTL, or for ever once it persists, and
// otherwise to go and stay gone.
func (e *expiry) Check() (check verdict.Check) {
	var seen coverage
	for _, ops := range groups(e.ops, func(op expiryOp) (int64, time.Duration) { return op.Key, op.Ended }) {
		for _, op := range ops {
			seen.count(op.span, op.Action == expiryPut, op.Final)
		}
		if i := slices.IndexFunc(ops, func(op expiryOp) bool { return op.Action == expiryPut }); i >= 0 {
			e.checkKey(&check, ops[i], ops)
		}
	}
	seen.conclude(&check)
	return check
}

func (e *expiry) checkKey(check *verdict.Check, put expiryOp, ops []expiryOp) {
	persists := func(op expiryOp) bool { return op.Action == expiryPersist && op.Found && !op.failed() }
	kept := slices.IndexFunc(ops, func(op expiryOp) bool { return persists(op) && op.ok() })
	var gone *expiryOp // the first to find it missing after the put
	for i, op := range ops {
		switch {
		case op.Action == expiryPut || !op.ok():
		case op.Found && put.failed():
			check.Anomaly("failed-write-applied", op.Ended, "a key is there although its put failed\n%v\n%v", put, op)
		case op.Found && gone != nil && gone.Ended < op.Began:
			check.Anomaly("resurrected", op.Ended, "a key is back after it expired\n%v\n%v\n%v", put, gone, op)
		case op.Found:
			if op.Final && !slices.ContainsFunc(ops, persists) {
				check.Anomaly("never-expired", op.Ended, "a key outlived its TTL on the healed cluster\n%v\n%v", put, op)
			}
		case kept >= 0 && ops[kept].Ended < op.Began:
			check.Anomaly("expired-after-renewal", op.Ended, "a key is gone that was made to persist\n%v\n%v\n%v", put, ops[kept], op)
		case put.ok() && put.Ended < op.Began:
			excused := slices.ContainsFunc(e.wrongClocks, func(wrong Period) bool { return wrong.From <= op.Ended && put.Began <= wrong.Until })
			if op.Ended < put.Began+put.TTL && !excused {
				check.Anomaly("expired-early", op.Ended, "a key is gone before its TTL\n%v\n%v", put, op)
			}
			if gone == nil {
				gone = &ops[i]
			}
		}
	}
}
