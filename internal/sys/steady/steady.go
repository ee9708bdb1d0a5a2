// Package steady is a wall clock that does not believe a step at once.
//
// A clock that is far ahead for a moment would expire keys for good. So after a step the
// clock goes on from where it was, by the monotonic clock, until the step has lasted.
package steady

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	// Patience is how long a step must last, unless it undoes the one before.
	Patience = 5 * time.Second
	// leastStep is the size below which a change is followed at once.
	leastStep = time.Second
	period    = 200 * time.Millisecond
)

// Clock is safe for concurrent use.
type Clock struct {
	wall   func() time.Time
	log    *slog.Logger
	origin time.Time
	// offset is the time at origin, in Unix nanoseconds, and former what it was before
	// the last step, unless that was itself a return.
	offset atomic.Int64
	former int64

	// doubted is the offset of a step that is not believed yet, and since when it has been seen.
	doubted int64
	since   time.Time
}

// New returns a clock that starts at what wall says.
func New(wall func() time.Time, log *slog.Logger) *Clock {
	c := &Clock{wall: wall, log: log, origin: time.Now(), former: wall().UnixNano()}
	c.offset.Store(c.former)
	return c
}

// Now returns the time.
func (c *Clock) Now() time.Time { return time.Unix(0, c.offset.Load()+int64(time.Since(c.origin))) }

// Run follows the wall clock, as far as that is believed, until ctx ends.
func (c *Clock) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(period):
			c.check()
		}
	}
}

func (c *Clock) check() {
	before := time.Since(c.origin)
	seen, believed := c.wall().UnixNano()-int64(before), c.offset.Load()
	if time.Since(c.origin)-before > time.Millisecond {
		return // it was held up between the two readings
	}
	near := func(offset int64) bool { return time.Duration(seen-offset).Abs() < leastStep }
	step := time.Duration(seen - believed).Round(time.Millisecond)
	switch {
	case near(believed):
		if !c.since.IsZero() {
			c.log.Info("the wall clock is back, and its step has had no effect")
		}
	case near(c.former):
		c.log.Warn("the wall clock has returned from its last step", "step", step)
	case !c.since.IsZero() && near(c.doubted) && time.Since(c.since) >= Patience:
		c.log.Warn("following a step of the wall clock", "step", step)
		c.former = believed
	case c.since.IsZero() || !near(c.doubted):
		c.log.Warn("the wall clock has stepped; that is ignored unless it lasts", "step", step, "patience", Patience)
		c.doubted, c.since = seen, time.Now()
		return
	default:
		return
	}
	c.offset.Store(seen)
	c.since = time.Time{}
}
