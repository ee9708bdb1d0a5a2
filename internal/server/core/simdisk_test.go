package core_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// simDisk is a disk in memory that knows what has been synced.
type simDisk struct {
	mem *vfs.MemFS
	// dead fails every change, so that nothing is synced after a power cut.
	dead atomic.Bool
	trap atomic.Pointer[trap]
}

func newSimDisk() *simDisk { return &simDisk{mem: vfs.NewCrashableMem()} }

func (d *simDisk) mount() vfs.FS {
	return errorfs.Wrap(d.mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsRead {
			return nil
		}
		if t := d.trap.Load(); t != nil {
			if err := t.pass(op); err != nil {
				return err
			}
		}
		if d.dead.Load() {
			return syscall.EIO
		}
		return nil
	}))
}

// reboot returns the disk as it is after a power cut: what was synced, and none,
// some or all of the rest.
func (d *simDisk) reboot(rng *rand.Rand) *simDisk {
	percent := []int{0, 0, 30, 70, 100}[rng.IntN(5)]
	// The clone draws a number of times that depends on timing.
	own := rand.New(rand.NewPCG(rng.Uint64(), 0))
	return &simDisk{mem: d.mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: own})}
}

// moment selects changes to a disk.
type moment func(errorfs.Op) bool

// touching selects changes to paths that contain part, and with kinds only those.
func touching(part string, kinds ...errorfs.OpKind) moment {
	return func(op errorfs.Op) bool {
		return strings.Contains(op.Path, part) && (len(kinds) == 0 || slices.Contains(kinds, op.Kind))
	}
}

// from selects every change from the first that m selects.
func from(m moment) moment {
	begun := false
	return func(op errorfs.Op) bool {
		begun = begun || m(op)
		return begun
	}
}

// trap interferes with one change to a disk.
type trap struct {
	sprung chan struct{}

	mu     sync.Mutex
	when   moment
	skip   int
	spring func() error
}

// setTrap lets skip of the selected changes pass. Before the next it calls spring,
// and fails the change with its error.
func (d *simDisk) setTrap(when moment, skip int, spring func() error) *trap {
	t := &trap{sprung: make(chan struct{}), when: when, skip: skip, spring: spring}
	d.trap.Store(t)
	return t
}

func (t *trap) pass(op errorfs.Op) error {
	t.mu.Lock()
	due := false
	if t.when(op) {
		due = t.skip == 0
		t.skip--
	}
	t.mu.Unlock()
	if !due {
		return nil
	}
	close(t.sprung)
	return t.spring()
}

func (t *trap) hasSprung() bool {
	select {
	case <-t.sprung:
		return true
	default:
		return false
	}
}

// cutPower returns what a trap calls to cut the power of some disks.
func cutPower(disks ...*simDisk) func() error {
	return func() error {
		for _, d := range disks {
			d.dead.Store(true)
		}
		return syscall.EIO
	}
}
