package workload

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// The smallest vnode has about 33 MiB for keys. Two of them can just own this
// much, with little room left for a cache, and one cannot.
const (
	ballastPrefix = "ballast/"
	ballastKeys   = 900
	ballastBytes  = 64 * units.KiB
	// A sweep reads enough at once to push the hot keys out of such a cache.
	sweepKeys = 50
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

// A value is its stamp and its key, over and over.
const patternBytes = 16

func ballastValue(key, stamp int64) []byte {
	pattern := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(stamp)), uint64(key))
	return bytes.Repeat(pattern, ballastBytes/patternBytes)
}

func stampOf(key int64, value []byte) int64 {
	if len(value) != ballastBytes || int64(binary.BigEndian.Uint64(value[8:])) != key || !bytes.HasPrefix(value, value[patternBytes:]) {
		return damaged
	}
	return int64(binary.BigEndian.Uint64(value))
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
	if !c.Reader && c.oneIn(20) {
		op := ballastOp{Key: c.Rand.Int64N(ballastKeys), Write: true, Stamp: b.stamps.Add(1)}
		op.span = c.attempt(Update, func() error { return c.DB.Put(ctx, keyName(ballastPrefix, op.Key), ballastValue(op.Key, op.Stamp)) })
		b.add(op)
		return
	}
	count := int64(1)
	if c.oneIn(40) {
		count = sweepKeys
	}
	first := c.Rand.Int64N(ballastKeys - count + 1)
	var values [][]byte
	s := c.attempt(Read, func() (err error) {
		values, err = c.DB.GetMany(ctx, keyRange(ballastPrefix, first, first+count), client.After(b.loaded))
		return err
	})
	b.addReads(ballastOp{span: s, Key: first}, values)
}

// addReads records values as reads like op, of the keys from its key on.
func (b *ballast) addReads(op ballastOp, values [][]byte) {
	for _, value := range values {
		op.Stamp = stampOf(op.Key, value)
		b.add(op)
		op.Key++
	}
}

func (b *ballast) Finish(ctx context.Context, c *Client) error {
	for first := int64(0); first < ballastKeys; first += sweepKeys {
		began := c.Meter.Now()
		var values [][]byte
		if err := Insist(ctx, func() (err error) {
			values, err = c.DB.GetMany(ctx, keyRange(ballastPrefix, first, first+sweepKeys), client.Strict())
			return err
		}); err != nil {
			return err
		}
		b.addReads(ballastOp{span: c.succeededSince(began), Key: first, Final: true}, values)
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
