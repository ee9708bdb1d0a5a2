package service

import (
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/sys/bell"
)

const (
	leastCrowd   = 4
	maxCrowdWait = 5 * time.Millisecond
)

// crowd lets the callers of one round come back before the next begins. Where a round
// has a large fixed cost and its callers call again at once, starting each as early as
// possible splits them into halves that take turns, and pay twice. A few callers never
// wait, and many wait no longer than two rounds take.
//
// arrive is safe for concurrent use, and the rest is for the goroutine that runs the rounds.
type crowd struct {
	arrived, expected atomic.Int64
	gathered          bell.Bell

	served int64
	began  time.Time
}

func newCrowd() *crowd { return &crowd{gathered: bell.New()} }

// arrive notes a caller for the next round.
func (c *crowd) arrive() {
	if c.arrived.Add(1) == c.expected.Load() {
		c.gathered.Ring()
	}
}

// begin starts a round for those who have arrived.
func (c *crowd) begin() { c.served, c.began = c.arrived.Swap(0), time.Now() }

// end calls release to answer the round's callers, and then waits for them to come back.
func (c *crowd) end(release func()) {
	size := c.served + c.arrived.Load()
	if size < leastCrowd {
		release()
		return
	}
	if len(c.gathered) > 0 {
		<-c.gathered
	}
	c.expected.Store(size)
	defer c.expected.Store(0)
	if release(); c.arrived.Load() < size {
		select {
		case <-c.gathered:
		case <-time.After(min(2*time.Since(c.began), maxCrowdWait)):
		}
	}
}
