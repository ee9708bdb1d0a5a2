package memory

import (
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

// A process is at rest once it has allocated less than busyBytes in each of restSeconds.
const (
	busyBytes   = units.MiB
	restSeconds = 10
)

// ReleaseAtRest gives garbage and the collector's headroom back to the system whenever
// a burst of work is over. Go would keep both for as long as the heap stays its size.
func ReleaseAtRest() {
	go func() {
		var r rest
		heap := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
		for range time.Tick(time.Second) {
			if metrics.Read(heap); r.due(heap[0].Value.Uint64(), heap[1].Value.Uint64()) {
				debug.FreeOSMemory()
			}
		}
	}()
}

type rest struct {
	// The bytes ever allocated, a second ago and at the last release.
	allocated, released uint64
	seconds             int
}

// due is called every second. A release needs half the allocation that brings on a
// collection, so it adds at most twice their cost.
func (r *rest) due(allocated, live uint64) bool {
	if r.seconds++; allocated-r.allocated >= busyBytes {
		r.seconds = 0
	}
	r.allocated = allocated
	if r.seconds < restSeconds || 2*(allocated-r.released) < max(minGrowthBytes, live/100*growthPercent) {
		return false
	}
	r.released = allocated
	return true
}
