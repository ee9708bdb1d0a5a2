package workload

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// Writers number their transactions through the key watch/n. Transaction n also
// sets one of three other keys and deletes the next, so a watcher can tell from a
// change alone whether it is whole, and which one must follow.
const (
	watchPrefix = "watch/"
	watchCount  = watchPrefix + "n"
	// maxWatchers are watching at a time, each for long enough to meet a fault.
	maxWatchers  = 2
	longestWatch = 6 * time.Second
)

// watchOp is a numbered write, or a watch that began after transaction From.
type watchOp struct {
	span
	Write bool    `json:"write,omitempty"`
	From  int64   `json:"from"`
	Seen  []int64 `json:"seen,omitempty"`
	// Torn describes the first change that was not a whole transaction.
	Torn  string `json:"torn,omitempty"`
	Final bool   `json:"final,omitempty"`
}

type watch struct {
	journal[watchOp]
	watchers atomic.Int32
}

func newWatch(time.Time) Workload { return new(watch) }

// watchWrites returns what transaction n writes, in key order.
func watchWrites(n int64) []client.Write {
	set := func(key string) client.Write {
		return client.Write{KeyValue: client.KeyValue{Key: key, Value: encodeList(key, n)}}
	}
	writes := []client.Write{set(keyName(watchPrefix, n%3)), {KeyValue: client.KeyValue{Key: keyName(watchPrefix, (n+1)%3)}, Deleted: true}, set(watchCount)}
	if writes[0].Key > writes[1].Key {
		writes[0], writes[1] = writes[1], writes[0]
	}
	return writes
}

func (op *watchOp) write(tx *client.Tx) (err error) {
	if op.From, err = getNumber(tx, watchCount); err != nil {
		return err
	}
	for _, w := range watchWrites(op.From + 1) {
		if w.Deleted {
			err = errors.Join(err, tx.Delete(w.Key))
		} else {
			err = errors.Join(err, tx.Put(w.Key, w.Value))
		}
	}
	return err
}

func (w *watch) Step(ctx context.Context, c *Client) {
	if watchers := w.watchers.Add(1); watchers <= maxWatchers {
		defer w.watchers.Add(-1)
		ctx, cancel := context.WithTimeout(ctx, time.Duration(c.Rand.Int64N(int64(longestWatch))))
		defer cancel()
		// An error is an answer too: only what the watch yields is judged.
		_ = w.follow(ctx, c, watchOp{}, func() (int64, error) { return -1, nil })
		return
	}
	if w.watchers.Add(-1); !c.Reader {
		op := watchOp{Write: true}
		op.span = c.attempt(Update, func() error { return c.once(ctx, op.write) })
		w.add(op)
	}
}

// follow reads the count, calls between, and watches from the read's snapshot up to
// the transaction that between returns.
func (w *watch) follow(ctx context.Context, c *Client, op watchOp, between func() (last int64, err error)) error {
	began := c.Meter.Now()
	var version uint64
	if err := c.DB.View(ctx, func(tx *client.Tx) (err error) {
		op.From, err = getNumber(tx, watchCount)
		version = tx.Version()
		return err
	}); err != nil {
		return err
	}
	last, err := between()
	if err != nil {
		return err
	}
	defer func() {
		if op.span = c.succeededSince(began); len(op.Seen) > 0 {
			w.add(op)
		}
	}()
	for change, err := range c.DB.WatchFrom(ctx, client.Prefix(watchPrefix), version) {
		if err != nil {
			return err
		}
		if op.take(change) == last {
			break
		}
	}
	return nil
}

// take records a change, and returns its number.
func (op *watchOp) take(change client.Change) (n int64) {
	for _, write := range change.Writes {
		if list, err := decodeList(write.Key, write.Value); err == nil {
			n = max(n, number(list))
		}
	}
	same := func(a, b client.Write) bool {
		return a.Key == b.Key && a.Deleted == b.Deleted && slices.Equal(a.Value, b.Value)
	}
	if op.Torn == "" && !slices.EqualFunc(change.Writes, watchWrites(n), same) {
		op.Torn = fmt.Sprintf("%+v", change)
	}
	op.Seen = append(op.Seen, n)
	return n
}

func (w *watch) Finish(ctx context.Context, c *Client) error {
	return Insist(ctx, func() error {
		return w.follow(ctx, c, watchOp{Final: true}, func() (int64, error) {
			var op watchOp
			err := c.once(ctx, op.write)
			return op.From + 1, err
		})
	})
}

// Check wants each watch to yield whole transactions, numbered on from its start.
func (w *watch) Check() (check verdict.Check) {
	var seen coverage
	changes := 0
	for _, op := range w.ops {
		seen.count(op.span, op.Write, op.Final)
		changes += len(op.Seen)
		if op.Torn != "" {
			check.Anomaly("torn-change", op.Ended, "a change is not a whole transaction\n%s", op.describe("%s", op.Torn))
		}
		for i, n := range op.Seen {
			if due := op.From + int64(i) + 1; n != due {
				kind := map[bool]string{true: "watch-gap", false: "watch-repeat"}[n > due]
				check.Anomaly(kind, op.Ended, "%s", op.describe("a watch from %d yielded %d where %d was due", op.From, n, due))
				break
			}
		}
	}
	seen.conclude(&check)
	check.Summary += fmt.Sprintf(", which were watches that yielded %d changes", changes)
	return check
}
