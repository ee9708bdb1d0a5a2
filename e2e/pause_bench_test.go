package e2e

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var pauseRounds = flag.Int("pause.rounds", 9, "BenchmarkPause: how many leaders to end")

// BenchmarkPause reports the slowest Update that any writer saw in a round. The
// targets are 150 ms when the leader is killed and 300 ms when it hands over.
func BenchmarkPause(b *testing.B) {
	b.Run("SIGKILL", func(b *testing.B) { measurePause(b, 150*time.Millisecond, site.Kill) })
	b.Run("SIGTERM", func(b *testing.B) {
		measurePause(b, 300*time.Millisecond, func(s site, name string) error { return s.Stop(testcluster.Context(b), name) })
	})
}

func measurePause(b *testing.B, target time.Duration, end func(s site, name string) error) {
	s := start(b, layout{cores: 3, vnodes: 3})
	l := startTally(s)
	var pauses []time.Duration
	for range max(1, *pauseRounds) {
		name := s.leader()
		l.advance()
		l.longestPause()
		must(b, end(s, name))
		l.advance()
		pauses = append(pauses, l.longestPause())
		s.restart(name)
	}
	l.finish()
	slices.Sort(pauses)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(pauses[len(pauses)/2].Seconds()*1000, "median-ms")
	atMost(b, pauses[len(pauses)-1].Seconds()*1000, "worst-ms", target.Seconds()*1000)
}
