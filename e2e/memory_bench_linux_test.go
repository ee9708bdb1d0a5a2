package e2e

import (
	"flag"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var (
	limitMiB  = flag.Int("limit.mib", 256, "BenchmarkMemoryLimit: each vnode's --max-memory, in MiB")
	scaleKeys = flag.Int("scale.keys", 100_000, "BenchmarkScale: the smaller number of keys, of 1 KiB each")
)

// coreReads counts the keys that cores have read, for clients and for vnodes.
func (s site) coreReads() (reads uint64) {
	status, err := s.Admin().Status(testcluster.Context(s.t))
	must(s.t, err)
	for _, node := range status.Nodes {
		if node.Role == cluster.RoleCore {
			reads += node.Reads
		} else {
			reads += node.CoreReads
		}
	}
	return reads
}

// BenchmarkMemoryLimit reads, twice, data that is twice one vnode's limit from four
// vnodes. The targets are no read from a core, and each peak within 1.15 of the limit.
func BenchmarkMemoryLimit(b *testing.B) {
	limit := *limitMiB * units.MiB
	keys := 2 * limit / valueBytes
	s := start(b, layout{cores: 3, vnodes: 4, vnodeFlags: []string{"--max-memory", fmt.Sprint(*limitMiB, "MiB")}})
	db := s.dial()
	s.load(db, keys)
	s.restart()
	before := s.coreReads()
	s.readBack(db, keys)
	s.readBack(db, keys)

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(2*keys), "reads")
	atMost(b, float64(s.coreReads()-before), "core-reads", 0)
	for _, spec := range s.Running() {
		if spec.Role == cluster.RoleVnode {
			atMost(b, s.memoryBytes(spec.Name, residentPeak)/float64(limit), spec.Name+"-peak/limit", 1.15)
		}
	}
}

// BenchmarkScale reports costs at ten times the keys over those at the smaller
// number. None should be much over 10.
func BenchmarkScale(b *testing.B) {
	small, large := measureCosts(b, *scaleKeys), measureCosts(b, 10**scaleKeys)
	b.ReportMetric(0, "ns/op")
	for name := range small {
		b.ReportMetric(large[name]/small[name], name+"-ratio")
	}
}

func measureCosts(b *testing.B, keys int) map[string]float64 {
	s := start(b, layout{cores: 1, vnodes: 1})
	s.load(s.dial(), keys)
	costs := map[string]float64{
		"backup-time": medianSeconds(func() {}, func() {
			summary, err := s.Admin().Backup(b.Context(), io.Discard, admin.BackupOptions{Patience: testcluster.Patience})
			if err != nil || summary.Keys != uint64(keys) {
				b.Fatalf("the backup has %d of %d keys; error %v", summary.Keys, keys, err)
			}
		}),
		"vnode-load-time": medianSeconds(func() { must(b, s.Kill("vnode1")) }, func() {
			must(b, s.Start("vnode1"))
			s.awaitOwned("vnode1", keys)
		}),
	}
	costs["vnode-rss"], costs["core-rss"] = s.memoryBytes("vnode1", residentPeak), s.memoryBytes("core1", residentPeak)
	b.Logf("%d keys: backup %.2f s, vnode load %.2f s, peak RSS of the vnode %v and of the core %v",
		keys, costs["backup-time"], costs["vnode-load-time"], units.Bytes(costs["vnode-rss"]), units.Bytes(costs["core-rss"]))
	must(b, s.Close())
	return costs
}

// awaitOwned polls more often than Settle, whose pauses would be much of a short load.
func (s site) awaitOwned(name string, keys int) {
	testcluster.Eventually(s.t, func() error {
		status, err := s.status(name)
		if err == nil && (status.OwnedKeys < uint64(keys) || status.Whole < status.Partitions) {
			err = fmt.Errorf("%s is %s, with %d of %d keys", name, status.State, status.OwnedKeys, keys)
		}
		return err
	})
}

func medianSeconds(prepare, work func()) float64 {
	var times [3]float64
	for i := range times {
		prepare()
		began := time.Now()
		work()
		times[i] = time.Since(began).Seconds()
	}
	slices.Sort(times[:])
	return times[len(times)/2]
}
