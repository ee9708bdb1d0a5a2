package workload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/ramdur/ramdur/client"
)

// The phases of a run.
const (
	unmeasured int32 = iota
	measured
	over
)

// worker is one client, which starts each transaction when the last has ended.
type worker struct {
	db          *client.DB
	data        *dataset
	opts        []client.TxOption
	updateShare float64
	random      *rand.Rand
	value       []byte

	finished          atomic.Uint64 // in any phase
	readOnly, updates *hdrhistogram.Histogram
}

func (d *Driver) newWorker(data *dataset, number int) *worker {
	w := &worker{
		db: d.DB, data: data, updateShare: d.UpdateShare, random: rand.New(rand.NewPCG(d.Seed, uint64(number))),
		readOnly: newHistogram(), updates: newHistogram(),
	}
	if d.Strict {
		w.opts = []client.TxOption{client.Strict()}
	}
	return w
}

// run records the transactions that end once measuring has begun. The last one
// counts too, or a stall at the end would go unseen.
func (w *worker) run(ctx context.Context, phase *atomic.Int32) error {
	origin := time.Now()
	for began := time.Duration(0); ; {
		transact, histogram := w.readTwo, w.readOnly
		if w.random.Float64() < w.updateShare {
			transact, histogram = w.updateOne, w.updates
		}
		if err := transact(ctx); err != nil {
			return err
		}
		ended := time.Since(origin)
		w.finished.Add(1)
		now := phase.Load()
		if now != unmeasured {
			record(histogram, ended-began)
		}
		if now == over {
			return nil
		}
		began = ended
	}
}

// pick returns a key, and how many updates it is known to have had.
func (w *worker) pick() (i int, least uint32) {
	i = w.random.IntN(len(w.data.updates))
	return i, w.data.updates[i].Load()
}

func (w *worker) readTwo(ctx context.Context) error {
	first, firstLeast := w.pick()
	second, secondLeast := w.pick()
	return w.db.View(ctx, func(tx *client.Tx) error {
		_, err := w.read(tx, first, firstLeast)
		if err == nil {
			_, err = w.read(tx, second, secondLeast)
		}
		return err
	}, w.opts...)
}

func (w *worker) updateOne(ctx context.Context) error {
	i, least := w.pick()
	err := w.db.Update(ctx, func(tx *client.Tx) error {
		updates, err := w.read(tx, i, least)
		if err != nil {
			return err
		}
		w.value = w.data.appendValue(w.value[:0], i, updates+1)
		return tx.Put(w.data.key(i), w.value)
	}, w.opts...)
	if err == nil {
		w.data.updates[i].Add(1)
	}
	return err
}

func (w *worker) read(tx *client.Tx, i int, least uint32) (updates uint32, err error) {
	value, err := tx.Get(w.data.key(i))
	switch {
	case err == nil:
		return w.data.check(i, value, least)
	case errors.Is(err, client.ErrNotFound):
		return 0, fmt.Errorf("%w: key %q is missing", ErrWrongValue, w.data.key(i))
	}
	return 0, err
}
