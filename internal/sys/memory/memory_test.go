package memory

import (
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	machine "github.com/pbnjay/memory"

	"github.com/ramdur/ramdur/internal/data/units"
)

func TestAvailableIsPartOfTheMachine(t *testing.T) {
	if got, total := Available(), machine.TotalMemory(); got <= 0 || total > 0 && uint64(got) >= total {
		t.Errorf("%d bytes are available of %d", got, total)
	}
}

func TestLimitNeverRaisesAnEarlierLimit(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	for _, asked := range []int64{units.GiB, 2 * units.GiB} {
		Limit(asked)
		if got := debug.SetMemoryLimit(-1); got != units.GiB-usualCodeBytes-marginBytes {
			t.Errorf("after Limit(%d) the limit is %d", asked, got)
		}
	}
}

func gcPercent() uint64 {
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func TestPaceFollowsTheLiveHeap(t *testing.T) {
	await := func(what string, reached func(percent uint64) bool) {
		t.Helper()
		for deadline := time.Now().Add(30 * time.Second); !reached(gcPercent()); runtime.GC() {
			if time.Now().After(deadline) {
				t.Fatalf("with %s the heap may grow by %d%%", what, gcPercent())
			}
		}
	}
	t.Setenv("GOGC", "")
	Pace()
	await("a small heap", func(percent uint64) bool { return percent > 400 })
	large := make([]byte, 6*minGrowthBytes) // never touched, so never resident
	await("a large heap", func(percent uint64) bool { return percent == growthPercent })
	runtime.KeepAlive(large)
	await("a small heap again", func(percent uint64) bool { return percent > 400 })
}

func TestMemoryIsReleasedOnceAfterEachLargeBurst(t *testing.T) {
	var r rest
	var allocated uint64
	for i, step := range []struct {
		seconds    int
		each, live uint64
		releases   int
	}{
		{seconds: 30, each: 4 * busyBytes},
		{seconds: restSeconds - 1},
		{seconds: 1, each: busyBytes},
		{seconds: restSeconds - 1},
		{seconds: 100, each: units.KiB, releases: 1},
		{seconds: 1, each: minGrowthBytes, live: 8 * units.GiB},
		{seconds: 100, live: 8 * units.GiB}, // too little to be worth collecting that heap
		{seconds: 1, each: units.GiB, live: 8 * units.GiB},
		{seconds: 100, live: 8 * units.GiB, releases: 1},
	} {
		releases := 0
		for range step.seconds {
			if allocated += step.each; r.due(allocated, step.live) {
				releases++
			}
		}
		if releases != step.releases {
			t.Errorf("step %d: %d releases, want %d", i, releases, step.releases)
		}
	}
}
