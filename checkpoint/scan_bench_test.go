package checkpoint

import (
	"fmt"
	"math"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func BenchmarkScan(b *testing.B) {
	const n = 100_000
	measure := func(name string, s *store, rows int) {
		for _, reverse := range []bool{false, true} {
			b.Run(fmt.Sprint(name, "/reverse=", reverse), func(b *testing.B) {
				for b.Loop() {
					if got, _ := s.scanAll(s.Position().Version, kv.Scan{Limit: 1000, Reverse: reverse}, math.MaxInt); len(got) != rows {
						b.Fatalf("%d rows, want %d", len(got), rows)
					}
				}
			})
		}
	}
	s := testStore(b)
	s.put(numbered(10_000, kv.Write{Value: make([]byte, 100)})...)
	measure("live keys in memory", s, 10_000)
	s.checkpoint()
	measure("live keys in a table", s, 10_000)
	for _, name := range []string{"deleted keys", "old versions"} {
		s := testStore(b)
		obstacles[name](s, n)
		measure(name, s, 2)
		s = testStore(b)
		obstacles[name](s, n)
		s.sweepOnly()
		measure(name+" collected", s, 2)
	}
}
