package workload

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/ramdur/ramdur/internal/net/wire"
)

// Result describes the measured period.
type Result struct {
	Elapsed                time.Duration
	All, ReadOnly, Updates Latency
	Nodes                  Counters
}

// PerSecond returns the rate of transactions.
func (r *Result) PerSecond() float64 { return float64(r.All.Count) / r.Elapsed.Seconds() }

// Latency describes how long transactions took, with their retries, to within 1%.
type Latency struct {
	Count         uint64
	P50, P99, Max time.Duration
}

// Counters are those of wire.NodeStatus, summed over the nodes. They include the
// work of any other clients.
type Counters struct {
	Reads, Hits, RemoteReads, CoreReads uint64
	Commits, Aborts                     uint64
}

const maxLatency = 10 * time.Minute

func newHistogram() *hdrhistogram.Histogram { return hdrhistogram.New(1, maxLatency.Microseconds(), 2) }

func record(h *hdrhistogram.Histogram, latency time.Duration) {
	_ = h.RecordValue(min(latency, maxLatency).Microseconds()) // it fails only out of range
}

func latencyOf(h *hdrhistogram.Histogram) Latency {
	at := func(percentile float64) time.Duration {
		return time.Duration(h.ValueAtPercentile(percentile)) * time.Microsecond
	}
	return Latency{Count: uint64(h.TotalCount()), P50: at(50), P99: at(99), Max: at(100)}
}

func newResult(elapsed time.Duration, timers []*timer) *Result {
	all, readOnly, updates := newHistogram(), newHistogram(), newHistogram()
	for _, t := range timers {
		readOnly.Merge(t.readOnly)
		updates.Merge(t.updates)
	}
	all.Merge(readOnly)
	all.Merge(updates)
	return &Result{Elapsed: elapsed, All: latencyOf(all), ReadOnly: latencyOf(readOnly), Updates: latencyOf(updates)}
}

// CountersBetween leaves out a node that did not answer, and counts from zero for
// one that is new or whose counters show a restart.
func CountersBetween(before, after *wire.Status) (sum Counters) {
	earlier := map[string]wire.NodeStatus{}
	for _, node := range before.Nodes {
		earlier[node.Name] = node
	}
	for _, now := range after.Nodes {
		then := earlier[now.Name]
		if now.State == wire.StateDown || then.State == wire.StateDown {
			continue
		}
		if now.Hits < then.Hits || now.RemoteReads < then.RemoteReads || now.CoreReads < then.CoreReads || now.Commits < then.Commits || now.Aborts < then.Aborts {
			then = wire.NodeStatus{}
		}
		sum.Reads += now.Reads - then.Reads
		sum.Hits += now.Hits - then.Hits
		sum.RemoteReads += now.RemoteReads - then.RemoteReads
		sum.CoreReads += now.CoreReads - then.CoreReads
		sum.Commits += now.Commits - then.Commits
		sum.Aborts += now.Aborts - then.Aborts
	}
	return sum
}
