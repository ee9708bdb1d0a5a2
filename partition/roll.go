package partition

import (
	"slices"
	"time"
)

const (
	// settleTime lets vnodes that start together get their partitions together.
	settleTime = 300 * time.Millisecond
	// A vnode's record of being dropped is cleared after this many grace periods
	// without a change, and its probation stops doubling at a quarter of that.
	memoryInGraces = 64
)

// Roll decides which vnodes should own partitions, from who is seen alive when.
//
// An owner keeps its partitions while it is down for less than the grace period.
// A vnode that is dropped more than once must then stay up for a grace period,
// and twice as long each further time, before it owns any again. So a flapping
// node moves partitions ever more rarely.
type Roll struct {
	grace  time.Duration
	vnodes map[string]*attendance
}

type attendance struct {
	alive bool
	since time.Time
	drops int
	// dropped says that the present absence has been counted in drops.
	dropped bool
}

// NewRoll returns a roll that has seen nobody.
func NewRoll(grace time.Duration) *Roll { return &Roll{grace: grace, vnodes: map[string]*attendance{}} }

// Call notes which vnodes are alive now, and returns those that should be
// owners, in order. current is the owner of each partition.
func (r *Roll) Call(now time.Time, alive, current []string) (owners []string) {
	isAlive, isOwner := r.enter(now, alive), r.enter(now, current)
	for name, a := range r.vnodes {
		if a.alive != isAlive[name] {
			a.alive, a.since, a.dropped = isAlive[name], now, false
		}
		steady := now.Sub(a.since)
		switch {
		case a.alive && (isOwner[name] || steady >= r.probation(a)), isOwner[name] && steady < r.grace:
			owners = append(owners, name)
		case isOwner[name] && !a.dropped:
			a.drops++
			a.dropped = true
		}
		if steady > memoryInGraces*r.grace {
			if a.drops = 0; !a.alive && !isOwner[name] {
				delete(r.vnodes, name)
			}
		}
	}
	slices.Sort(owners)
	return owners
}

// enter makes sure that there is a record for each name, and returns them as a set.
func (r *Roll) enter(now time.Time, names []string) map[string]bool {
	set := map[string]bool{}
	for _, name := range names {
		if set[name] = true; name != "" && r.vnodes[name] == nil {
			r.vnodes[name] = &attendance{since: now}
		}
	}
	return set
}

func (r *Roll) probation(a *attendance) time.Duration {
	if a.drops < 2 {
		return settleTime
	}
	return r.grace * time.Duration(min(1<<min(a.drops-2, 16), memoryInGraces/4))
}
