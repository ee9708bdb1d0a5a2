package workload

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/wire"
)

const progressPeriod = 250 * time.Millisecond

// Driver runs a workload. Every field must be set.
type Driver struct {
	Config
	DB *client.DB
	// Status fetches the nodes' counters.
	Status func(context.Context) (*wire.Status, error)
	// Progress is called several times a second, on the caller's goroutine.
	Progress func(stage, detail string)
}

// Run loads the keys, measures, and removes the keys, also after an error or the
// end of ctx. If only the removal fails, it returns the result with the error.
func (d *Driver) Run(ctx context.Context) (result *Result, err error) {
	if err := d.Check(); err != nil {
		return nil, err
	}
	data := newDataset(&d.Config)
	loaded, err := d.load(ctx, data)
	if err == nil {
		result, err = d.measure(ctx, data)
	}
	if loaded > 0 {
		if _, failure := d.remove(context.WithoutCancel(ctx), data.span(0, loaded-1)); failure != nil {
			err = errors.Join(err, fmt.Errorf("cannot clean up (%s), so %w", failure.Error(), ErrLeftovers))
		}
	}
	return result, err
}

func (d *Driver) measure(ctx context.Context, data *dataset) (*Result, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var phase atomic.Int32
	var running sync.WaitGroup
	workers := make([]*worker, d.Clients)
	for i := range workers {
		workers[i] = d.newWorker(data, i)
		// The phase ends the workers, so that no commit is left in doubt.
		running.Go(func() {
			if err := workers[i].run(context.WithoutCancel(ctx), &phase); err != nil {
				fail(err)
			}
		})
	}

	d.watch(ctx, "warming up", d.Warmup, workers)
	before, err := d.Status(ctx)
	if err != nil {
		fail(err)
	}
	began := time.Now()
	phase.Store(measured)
	d.watch(ctx, "measuring", d.Duration, workers)
	phase.Store(over)
	running.Wait()
	elapsed := time.Since(began)
	after, err := d.Status(ctx)
	if err != nil {
		fail(err)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return newResult(elapsed, workers, countersBetween(before, after)), nil
}

// watch reports progress for a period, or until ctx ends.
func (d *Driver) watch(ctx context.Context, stage string, period time.Duration, workers []*worker) {
	finished := func() (sum uint64) {
		for _, w := range workers {
			sum += w.finished.Load()
		}
		return sum
	}
	began, before := time.Now(), finished()
	for elapsed := time.Duration(0); elapsed < period; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(progressPeriod, period-elapsed)):
		}
		elapsed = time.Since(began)
		d.Progress(stage, fmt.Sprintf("%.1fs of %v, %.0f txn/s", elapsed.Seconds(), period, float64(finished()-before)/elapsed.Seconds()))
	}
}
