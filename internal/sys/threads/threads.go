// Package threads keeps a server's GOMAXPROCS near what it can use.
//
// Go wakes another thread whenever a goroutine becomes ready and a processor is idle.
// For a server whose steps take microseconds that costs more than the step, and takes
// the CPU from whatever shares the machine. With no idle processor, nothing is woken.
package threads

import (
	"os"
	"runtime"
	"syscall"
	"time"
)

const (
	period = 100 * time.Millisecond
	// The processors double once they are busier than growAbove. They halve once half
	// as many would have been less busy than shrinkBelow for calmPeriods.
	growAbove, shrinkBelow = 0.8, 0.6
	calmPeriods            = 10
)

// Fit adjusts GOMAXPROCS for the rest of the process's life, up to its default, unless
// the environment sets it.
func Fit() {
	g := governor{limit: runtime.GOMAXPROCS(0), now: runtime.GOMAXPROCS(0)}
	if os.Getenv("GOMAXPROCS") != "" || g.limit == 1 {
		return
	}
	go func() {
		for at, used := time.Now(), cpuTime(); ; {
			time.Sleep(period)
			since, before := at, used
			at, used = time.Now(), cpuTime()
			if g.observe(float64(used-before) / float64(at.Sub(since))) {
				runtime.GOMAXPROCS(g.now)
			}
		}
	}()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

type governor struct{ limit, now, calm int }

// observe takes how many CPUs were in use during a period, and reports a change.
func (g *governor) observe(cpus float64) (changed bool) {
	next, half := g.now, (g.now+1)/2
	switch {
	case cpus > growAbove*float64(g.now):
		next, g.calm = min(2*g.now, g.limit), 0
	case cpus >= shrinkBelow*float64(half):
		g.calm = 0
	default:
		if g.calm++; g.calm >= calmPeriods {
			next, g.calm = half, 0
		}
	}
	changed, g.now = next != g.now, next
	return changed
}
