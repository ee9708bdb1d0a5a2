package workload

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// Client is one session, for one goroutine at a time.
type Client struct {
	DB *client.DB
	// Process names the session in the histories.
	Process int
	// Reader marks a client that never writes. Nothing that it does waits for a
	// commit, so it keeps reading from a node that has been cut off.
	Reader bool
	Rand   *rand.Rand
	Meter  *Meter
	// RedisAddrs returns the nodes' Redis ports, to one of which conn leads.
	RedisAddrs func() []string
	conn       *resptest.Client
}

// oneIn is true once in n calls, on average.
func (c *Client) oneIn(n int) bool { return c.Rand.IntN(n) == 0 }

// attempt runs and measures one transaction. The span contains the real one.
func (c *Client) attempt(class Class, txn func() error) span {
	s := span{Process: c.Process, Began: c.Meter.Now()}
	err := txn()
	s.Ended, s.Outcome = c.Meter.Now(), outcome(outcomeOf(err))
	c.Meter.record(class, s, err)
	return s
}

// succeededSince is the span of an operation outside the measured part of the run.
func (c *Client) succeededSince(began time.Duration) span {
	return span{Process: c.Process, Outcome: outcome(history.OK), Began: began, Ended: c.Meter.Now()}
}

func outcomeOf(err error) history.Outcome {
	switch {
	case err == nil:
		return history.OK
	case errors.Is(err, client.ErrOutcomeUnknown):
		return history.Unknown
	}
	return history.Failed
}

// once runs fn and commits, with no second try after a conflict.
func (c *Client) once(ctx context.Context, fn func(*client.Tx) error, opts ...client.TxOption) error {
	tx, err := c.DB.Begin(ctx, opts...)
	if err != nil {
		return err
	}
	if err := fn(tx); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

// dawdle now and then lets a transaction's snapshot age: by a few commits, or
// past what vnodes keep and what a tiny history allows.
func (c *Client) dawdle(ctx context.Context) {
	switch {
	case c.oneIn(4000):
		Sleep(ctx, 2*time.Second+time.Duration(c.Rand.Int64N(int64(2*time.Second))))
	case c.oneIn(60):
		Sleep(ctx, time.Duration(c.Rand.Int64N(int64(40*time.Millisecond))))
	}
}

// Sleep waits for d or until ctx ends, and reports whether ctx is still live.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Insist repeats try until it succeeds, and returns its last error if ctx ends first.
func Insist(ctx context.Context, try func() error) error {
	for {
		if err := try(); err == nil || !Sleep(ctx, 50*time.Millisecond) {
			return err
		}
	}
}

// readAll strictly reads the keys prefix0 to prefix(count-1), a batch at a time.
// It passes each batch, with the number of its first key, to use.
func (c *Client) readAll(ctx context.Context, prefix string, count int64, use func(s span, first int64, values [][]int64)) error {
	const batch = 256
	for first := int64(0); first < count; first += batch {
		began := c.Meter.Now()
		var values [][]int64
		if err := Insist(ctx, func() error {
			return c.DB.View(ctx, func(tx *client.Tx) (err error) {
				values, err = getLists(tx, keyRange(prefix, first, min(first+batch, count)))
				return err
			}, client.Strict())
		}); err != nil {
			return err
		}
		use(c.succeededSince(began), first, values)
	}
	return nil
}

func keyName(prefix string, n int64) string { return prefix + strconv.FormatInt(n, 10) }

func keyRange(prefix string, from, to int64) (keys []string) {
	for n := from; n < to; n++ {
		keys = append(keys, keyName(prefix, n))
	}
	return keys
}

// A value is its own key followed by integers, so one that is served for the
// wrong key cannot pass for right. A missing key is an empty list.

func putList(tx *client.Tx, key string, list ...int64) error {
	return tx.Put(key, encodeList(key, list...))
}

func encodeList(key string, list ...int64) []byte {
	value := append([]byte(key), '=')
	for _, n := range list {
		value = binary.AppendVarint(value, n)
	}
	return value
}

func getLists(tx *client.Tx, keys []string) ([][]int64, error) {
	values, err := tx.GetMany(keys)
	lists := make([][]int64, len(values))
	for i := 0; i < len(values) && err == nil; i++ {
		lists[i], err = decodeList(keys[i], values[i])
	}
	return lists, err
}

func decodeList(key string, value []byte) (list []int64, err error) {
	if value == nil {
		return nil, nil
	}
	intact := len(value) > len(key)+1 && string(value[:len(key)+1]) == key+"="
	for at := len(key) + 1; intact && at < len(value); {
		n, size := binary.Varint(value[at:])
		list, at, intact = append(list, n), at+size, size > 0
	}
	if !intact {
		return nil, fmt.Errorf("key %s holds %.80q, which nobody wrote there", key, value)
	}
	return slices.Clip(list), nil
}

func getList(tx *client.Tx, key string) ([]int64, error) {
	lists, err := getLists(tx, []string{key})
	if err != nil {
		return nil, err
	}
	return lists[0], nil
}

// getNumber reads a key that holds one integer, or 0 if it is missing.
func getNumber(tx *client.Tx, key string) (int64, error) {
	list, err := getList(tx, key)
	return number(list), err
}

func number(list []int64) int64 {
	if len(list) == 0 {
		return 0
	}
	return list[0]
}

// putNumber is the inverse of getNumber: it deletes the key for 0.
func putNumber(tx *client.Tx, key string, n int64) error {
	if n == 0 {
		return tx.Delete(key)
	}
	return putList(tx, key, n)
}
