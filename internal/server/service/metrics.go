package service

import (
	"github.com/prometheus/client_golang/prometheus"
)

// Metrics are the measurements that a node takes as it works, as a prometheus.Collector.
// What can be read off its state at any time is in wire.NodeStatus instead.
type Metrics struct {
	// CommitSeconds is from a commit's arrival to its verdict, and SlowReadSeconds
	// the time of a read or scan that memory could not answer at once.
	CommitSeconds, SlowReadSeconds, FsyncSeconds prometheus.Histogram
	// These count the transactions sent through this node that did not commit.
	Conflicts, TooOld, Unknown prometheus.Counter
	Overloads, LeaderChanges   prometheus.Counter

	aborts *prometheus.CounterVec
}

func newMetrics() *Metrics {
	seconds := func(name, help string) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{Namespace: "ramdur", Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(50e-6, 2, 17)})
	}
	counted := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "ramdur", Name: name, Help: help}
	}
	aborts := prometheus.NewCounterVec(counted("aborts_total", "Transactions sent through this node that certification aborted."), []string{"cause"})
	return &Metrics{
		CommitSeconds:   seconds("commit_duration_seconds", "Time from a commit's arrival at this node to its verdict."),
		SlowReadSeconds: seconds("slow_read_duration_seconds", "Time of the reads and scans that waited for a proof, another node or a disk."),
		FsyncSeconds:    seconds("log_sync_duration_seconds", "Time to write and sync a batch of the log, on a core."),
		Conflicts:       aborts.WithLabelValues("conflict"),
		TooOld:          aborts.WithLabelValues("too_old"),
		Unknown:         prometheus.NewCounter(counted("commits_without_verdict_total", "Commits that this node gave up waiting for.")),
		Overloads:       prometheus.NewCounter(counted("overloads_total", "Requests refused because a budget was used up.")),
		LeaderChanges:   prometheus.NewCounter(counted("leader_changes_total", "New leaders that this node has seen.")),
		aborts:          aborts,
	}
}

// Describe implements prometheus.Collector.
func (m *Metrics) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(m, out) }

// Collect implements prometheus.Collector.
func (m *Metrics) Collect(out chan<- prometheus.Metric) {
	for _, c := range []prometheus.Collector{m.CommitSeconds, m.SlowReadSeconds, m.FsyncSeconds, m.aborts, m.Unknown, m.Overloads, m.LeaderChanges} {
		c.Collect(out)
	}
}
