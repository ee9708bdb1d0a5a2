package disk

import (
	"sync"
	"sync/atomic"
	"time"
)

// Background work rests for restTime after each workTime. In the long run it rests for
// at most one part in restShare of the time, of which it can save up maxSavedRest.
const (
	workTime     = 500 * time.Microsecond
	restTime     = 500 * time.Microsecond
	restShare    = 3
	maxSavedRest = time.Second
)

// commitsOver is how long after a commit others are expected.
const commitsOver = 100 * time.Millisecond

// Pace makes a core's background work give way to commits.
//
// Go looks at the network only when a processor has nothing to run, or every 10 ms, and
// a server often has one processor. So a flush that does not sleep delays every step of
// a commit by that much; merely yielding does not help.
//
// The rests are rationed, so work that is always due keeps most of its speed. There are
// none while a store is so far behind that it has stopped taking writes.
type Pace struct {
	committed atomic.Bool  // since commitSeen
	stalls    atomic.Int32 // the stores in which a write is waiting

	mu               sync.Mutex // held during a rest, so that all work shares it
	commitSeen, woke time.Time
	saved            time.Duration
}

// Committed notes that the core has applied a commit.
func (p *Pace) Committed() { p.committed.Store(true) }

// Step may sleep for a moment. Background work calls it many times in a workTime, while
// it holds nothing that a commit needs.
func (p *Pace) Step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now := time.Now(); p.due(now) {
		time.Sleep(restTime)
		p.rested(now, time.Now())
	}
}

func (p *Pace) due(now time.Time) bool {
	if now.Sub(p.woke) < workTime || p.stalls.Load() > 0 {
		return false
	}
	if p.committed.Swap(false) {
		p.commitSeen = now
	}
	return now.Sub(p.commitSeen) < commitsOver && p.savedBy(now) > 0
}

func (p *Pace) savedBy(now time.Time) time.Duration {
	return min(p.saved+now.Sub(p.woke)/restShare, maxSavedRest)
}

func (p *Pace) rested(from, until time.Time) {
	p.saved, p.woke = p.savedBy(until)-until.Sub(from), until
}
