package workload

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/units"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// The smallest vnode has about 33 MiB for keys. Two of them can just own this
// much, with little room left for a cache, and one cannot.
const (
	ballastPrefix = "ballast/"
	ballastKeys   = 800
	ballastBytes  = 64 * units.KiB
)

// ballastOp writes or reads a large value, which is made from its key and a stamp.
type ballastOp struct {
	span
	Key   int64 `json:"key"`
	Write bool  `json:"write,omitempty"`
	// Stamp is 0 for the first value, and damaged for one that is missing or
	// was never made.
	Stamp int64 `json:"stamp"`
	Final bool  `json:"final,omitempty"`
}

const damaged = -1

func ballastValue(key, stamp int64) []byte {
	pattern := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(stamp)), uint64(key))
	return bytes.Repeat(pattern, ballastBytes/len(pattern))
}

func stampOf(key int64, value []byte) int64 {
	if len(value) == ballastBytes {
		if stamp := int64(binary.BigEndian.Uint64(value)); bytes.Equal(value, ballastValue(key, stamp)) {
			return stamp
		}
	}
	return damaged
}

type ballast struct {
	journal[ballastOp]
	loaded client.Token
	stamps atomic.Int64
}

func newBallast(time.Time) Workload { return new(ballast) }

func (b *ballast) Prepare(ctx context.Context, c *Client) error {
	const batch = 4
	for first := int64(0); first < ballastKeys; first += batch {
		began := c.Meter.Now()
		if err := Insist(ctx, func() error {
			return c.DB.Update(ctx, func(tx *client.Tx) (err error) {
				for key := first; key < first+batch; key++ {
					err = errors.Join(err, tx.Put(keyName(ballastPrefix, key), ballastValue(key, 0)))
				}
				return err
			})
		}); err != nil {
			return err
		}
		for key := first; key < first+batch; key++ {
			b.add(ballastOp{span: c.succeededSince(began), Key: key, Write: true})
		}
	}
	b.loaded = c.DB.Token()
	return nil
}

func (b *ballast) Step(ctx context.Context, c *Client) {
	op := ballastOp{Key: c.Rand.Int64N(ballastKeys), Write: !c.Reader && c.oneIn(30)}
	if op.Write {
		op.Stamp = b.stamps.Add(1)
		op.span = c.attempt(Update, func() error { return c.DB.Put(ctx, keyName(ballastPrefix, op.Key), ballastValue(op.Key, op.Stamp)) })
	} else {
		op.span = c.attempt(Read, func() error { return op.read(ctx, c, client.After(b.loaded)) })
	}
	b.add(op)
}

func (op *ballastOp) read(ctx context.Context, c *Client, freshness client.TxOption) error {
	values, err := c.DB.GetMany(ctx, []string{keyName(ballastPrefix, op.Key)}, freshness)
	if err == nil {
		op.Stamp = stampOf(op.Key, values[0])
	}
	return err
}

func (b *ballast) Finish(ctx context.Context, c *Client) error {
	for key := range int64(ballastKeys) {
		op, began := ballastOp{Key: key, Final: true}, c.Meter.Now()
		if err := Insist(ctx, func() error { return op.read(ctx, c, client.Strict()) }); err != nil {
			return err
		}
		op.span = c.succeededSince(began)
		b.add(op)
	}
	return nil
}

// Check wants every read to find a whole value that may have been written.
func (b *ballast) Check() (check verdict.Check) {
	var seen coverage
	for key, ops := range groups(b.ops, func(op ballastOp) (int64, time.Duration) { return op.Key, op.Ended }) {
		written := map[int64]bool{}
		for _, op := range ops {
			if seen.count(op.span, op.Write, op.Final); op.Write && !op.failed() {
				written[op.Stamp] = true
			}
		}
		for _, op := range ops {
			switch {
			case op.Write || !op.ok():
			case op.Stamp == damaged:
				check.Anomaly("damaged-value", op.Ended, "%s", op.describe("key %d is missing, or holds what nobody wrote there", key))
			case !written[op.Stamp]:
				check.Anomaly("failed-write-applied", op.Ended, "%s", op.describe("key %d holds value %d, whose write failed", key, op.Stamp))
			}
		}
	}
	seen.conclude(&check)
	return check
}
