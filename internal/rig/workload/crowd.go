package workload

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Mix says what each client does.
type Mix struct {
	// UpdateShare of the transactions write one key, having read it unless Blind.
	UpdateShare float64
	Blind       bool
	// The others read ReadKeys keys, one after the other unless Together.
	ReadKeys int
	Together bool
	// Pick chooses a key for a client; nil chooses uniformly.
	Pick func(client int, random *rand.Rand) int
	// NoSession says that the clients need not see each other's updates, so only
	// the bytes of a value are checked, and not its age.
	NoSession bool
	// Seed fixes each client's sequence of transactions.
	Seed uint64
}

// The phases of a run.
const (
	unmeasured int32 = iota
	measured
	over
)

// Crowd is clients at work, each starting a transaction when its last has ended.
type Crowd struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	phase   atomic.Int32
	timers  []*timer
	running sync.WaitGroup
	began   time.Time
}

// Gather sets a client to work on each of stores, until Stop.
func Gather(ctx context.Context, data *Dataset, mix Mix, stores []Store) *Crowd {
	c := newCrowd(ctx)
	if mix.Blind || mix.NoSession { // values will no longer count the updates
		clear(data.updates)
	}
	for i, store := range stores {
		c.start(newWorker(store, data, &mix, i).transactions())
	}
	return c
}

func newCrowd(ctx context.Context) *Crowd {
	c := &Crowd{began: time.Now()}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	return c
}

// start adds a client. The phase ends it, not the context, so that no commit is left in doubt.
func (c *Crowd) start(next transaction) {
	t := &timer{readOnly: newHistogram(), updates: newHistogram()}
	c.timers = append(c.timers, t)
	c.running.Go(func() {
		if err := t.run(context.WithoutCancel(c.ctx), &c.phase, next); err != nil {
			c.fail(err)
		}
	})
}

// Wait lets the clients work for d, and reports whether they are to go on.
func (c *Crowd) Wait(d time.Duration) bool {
	select {
	case <-c.ctx.Done():
	case <-time.After(d):
	}
	return c.ctx.Err() == nil
}

// Finished returns the number of transactions so far, measured or not.
func (c *Crowd) Finished() (sum uint64) {
	for _, t := range c.timers {
		sum += t.finished.Load()
	}
	return sum
}

// Measure starts the period that Stop describes.
func (c *Crowd) Measure() {
	c.began = time.Now()
	c.phase.Store(measured)
}

// Stop waits for the transactions in progress. Its error is the first of any client.
func (c *Crowd) Stop() (*Result, error) {
	defer c.fail(nil)
	c.phase.Store(over)
	c.running.Wait()
	if c.ctx.Err() != nil {
		return nil, context.Cause(c.ctx)
	}
	return newResult(time.Since(c.began), c.timers), nil
}
