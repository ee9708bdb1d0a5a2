package vnode

import (
	"flag"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

// The simulation runs a cluster on one goroutine and a clock of its own, with
// every choice drawn from one seed. The vnodes' state machine and store, the
// replica, the certifier and the placement of partitions are the production code.
// The network, Raft, the cores' database and the goroutines that drive a vnode
// are models.

var (
	simSeed  = flag.Uint64("seed", 1, "the first seed of the simulation")
	simSeeds = flag.Uint64("seeds", 200, "how many seeds to simulate")
	simTrace = flag.Bool("events", false, "print every event of the simulation")
)

// seedsForEveryEvent is how many seeds must be enough to meet each kind of event.
const seedsForEveryEvent = 100

func TestSimulation(t *testing.T) {
	var (
		started atomic.Uint64
		workers sync.WaitGroup
		mu      sync.Mutex
		totals  = map[event]int{}
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := started.Add(1); n <= *simSeeds && !t.Failed(); n = started.Add(1) {
				w := mustSimulate(t, *simSeed+n-1)
				mu.Lock()
				for e, count := range w.counts {
					totals[e] += count
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	if t.Failed() {
		return
	}
	for _, e := range events {
		t.Logf("%10d %s", totals[e], e)
		if totals[e] == 0 && *simSeeds >= seedsForEveryEvent {
			t.Errorf("in %d seeds this never happened: %s", *simSeeds, e)
		}
	}
}

func TestOneSeedGivesOneTrace(t *testing.T) {
	seeds := map[uint64]uint64{}
	for seed := *simSeed; seed < *simSeed+20 && !t.Failed(); seed++ {
		trace := mustSimulate(t, seed).trace
		if again := mustSimulate(t, seed).trace; again != trace {
			t.Errorf("seed %d gave the traces %x and %x", seed, trace, again)
		}
		if other, seen := seeds[trace]; seen {
			t.Errorf("seeds %d and %d gave the same trace", other, seed)
		}
		seeds[trace] = seed
	}
}

func mustSimulate(t *testing.T, seed uint64) *world {
	w := newWorld(seed)
	if err := w.run(); err != nil {
		replay := fmt.Sprintf("go test ./vnode -run '^TestSimulation$' -v -seed=%d -seeds=1 -events", seed)
		t.Errorf("seed %d, at %v: %v\nreplay it with: %s", seed, w.now, err, replay)
	}
	return w
}

// event is a kind of thing that can happen in a run.
type event string

var events []event

func newEvent(name string) event {
	events = append(events, event(name))
	return event(name)
}

var (
	evDropped    = newEvent("message dropped")
	evDuplicated = newEvent("message duplicated")
	evDelayed    = newEvent("message held up")
	evReordered  = newEvent("message overtaken")

	evHit          = newEvent("read from memory")
	evReadWaited   = newEvent("read waited for its snapshot")
	evServeWaited  = newEvent("fetch waited for its snapshot")
	evFromOwner    = newEvent("fetch answered by an owner")
	evNotHeld      = newEvent("fetch not held by the owner")
	evFromCore     = newEvent("fetch answered by a core")
	evReadTooOld   = newEvent("fetch too old for a core")
	evOwnerTimeout = newEvent("fetch timed out at the owner")
	evAbandoned    = newEvent("fetch abandoned")
	evLateReply    = newEvent("reply to an abandoned fetch")
	evSuperseded   = newEvent("reply with a superseded version")
	evLagging      = newEvent("reply from a lagging server")
	evOvertaken    = newEvent("key written during its fetch")
	evMovedInFetch = newEvent("partition moved during a fetch")
	evJoined       = newEvent("fetch joined")
	evJoinMissed   = newEvent("joined fetch was of no use")
	evReadAbsent   = newEvent("absent key read")

	evCommitted     = newEvent("transaction committed")
	evResent        = newEvent("commit resent")
	evDuplicate     = newEvent("resend recognised")
	evKeyConflict   = newEvent("conflict on a key")
	evRangeConflict = newEvent("conflict on a range alone")
	evCommitTooOld  = newEvent("commit too old")

	evEvicted    = newEvent("cached keys evicted")
	evCollected  = newEvent("old versions collected")
	evTombstone  = newEvent("tombstones collected")
	evOverflow   = newEvent("partitions overflowed")
	evReadmitted = newEvent("partitions readmitted")
	evLoaded     = newEvent("load completed")
	evWarmed     = newEvent("cache warmed")
	evLoadFailed = newEvent("load failed or dropped")
	evMoved      = newEvent("partition map changed")
	evStaleMap   = newEvent("stale partition map ignored")
	evCrashed    = newEvent("vnode crashed")
	evStalled    = newEvent("node's log stalled")
	evRestarted  = newEvent("vnode restarted after a crash")
	evFellBehind = newEvent("vnode restarted behind the log")
)
