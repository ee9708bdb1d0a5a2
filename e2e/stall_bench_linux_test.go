package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// BenchmarkStalledClients has 50 clients each ask a small vnode for 200 values of 1 MiB,
// which it must get from a core, and read no answer. Its peak must be within 1.15 of its limit.
func BenchmarkStalledClients(b *testing.B) {
	const clients, keys, limit = 50, 200, 128 * units.MiB
	when := wire.When{Mode: wire.Fresh, MaxStale: time.Second}
	for name, kind := range map[string]struct {
		op      wire.Op
		request func(key []byte) codec.Encodable
	}{
		"reads": {wire.OpRead, func(key []byte) codec.Encodable { return &wire.ReadRequest{When: when, Keys: [][]byte{key}} }},
		"scans": {wire.OpScan, func(key []byte) codec.Encodable {
			return &wire.ScanRequest{When: when, Scan: kv.Scan{Range: kv.Range{Start: key}, Limit: 1}}
		}},
	} {
		b.Run(name, func(b *testing.B) {
			s := start(b, layout{cores: 1, vnodeFlags: []string{"--max-memory", fmt.Sprint(limit)}})
			db := s.dial()
			for i := range keys {
				must(b, db.Put(b.Context(), dataKey(i), make([]byte, units.MiB)))
			}
			cache, err := s.Add(cluster.RoleCache)
			must(b, err)
			s.restart()
			for c := range clients {
				conn, err := transport.Dial(b.Context(), s.addr(cache), wire.Hello{})
				must(b, err)
				defer conn.Close()
				for i := range keys {
					must(b, conn.Send(kind.op, uint32(i+1), kind.request([]byte(dataKey((7*c+i)%keys)))))
				}
			}
			// A client that does read is still served, in the end.
			time.Sleep(time.Second)
			_, err = s.dial(cache).Get(b.Context(), dataKey(0))
			must(b, err)
			time.Sleep(3 * time.Second)
			b.ReportMetric(0, "ns/op")
			atMost(b, s.memoryBytes(cache, residentPeak)/limit, "peak/limit", 1.15)
		})
	}
}
