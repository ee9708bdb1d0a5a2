// Package memory finds out how much memory a process may use, and sets the
// garbage collector's pace to suit a server.
package memory

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
	machine "github.com/pbnjay/memory"

	"github.com/ramdur/ramdur/internal/data/units"
)

// MinLimit is the least memory that a vnode can work in.
const MinLimit = 64 * units.MiB

const (
	// unknownBytes is assumed where the machine does not say what it has.
	unknownBytes = 1 * units.GiB
	// The heap grows by a fifth between collections, and by at least minGrowthBytes.
	growthPercent  = 20
	minGrowthBytes = 64 * units.MiB
)

// Available returns the limit of the process's cgroup or, without one, three
// quarters of the machine's memory.
func Available() int64 {
	available := int64(machine.TotalMemory() / 4 * 3)
	if available == 0 {
		available = unknownBytes
	}
	if limit, err := memlimit.FromCgroup(); err == nil && limit < machine.TotalMemory() {
		return int64(limit)
	}
	return available
}

// Pace replaces the default of collecting when the heap has doubled, which is too
// often for a small heap and wastes half of a large one. GOGC overrides it.
func Pace() {
	if os.Getenv("GOGC") == "" {
		pace(struct{}{})
	}
}

// pace runs after every collection, as the cleanup of an object that is garbage at once.
func pace(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	// The runtime scales its smallest heap, 4 MiB, by the percentage too.
	debug.SetGCPercent(int(max(growthPercent, 100*minGrowthBytes/max(live[0].Value.Uint64(), 4*units.MiB))))
	runtime.AddCleanup(new([32]byte), pace, struct{}{})
}
