package e2e

import (
	"context"
	"flag"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
)

var (
	soakTime = flag.Duration("soak.time", 10*time.Minute, "BenchmarkSoak: how long to overwrite")
	soakRate = flag.Int("soak.rate", 2000, "BenchmarkSoak: writes per second; 0 is as many as possible")
	soakKeys = flag.Int("soak.keys", 100_000, "BenchmarkSoak: the number of keys, of 1 KiB each")
)

const (
	soakWriters = 32
	// samplesPerThird are averaged, since disk use is a sawtooth.
	samplesPerThird = 100
)

// BenchmarkSoak overwrites keys at random. The first third of the run is warm-up;
// it reports the mean of the last third over that of the second, where 1 is flat.
func BenchmarkSoak(b *testing.B) {
	s := start(b, layout{cores: 3, vnodes: 3})
	db := s.dial()
	s.load(db, *soakKeys)

	running, stop := context.WithCancel(b.Context())
	var writers sync.WaitGroup
	var writes atomic.Int64
	began := time.Now()
	for range soakWriters {
		writers.Go(func() { overwrite(running, b, db, began, &writes) })
	}
	b.Cleanup(writers.Wait)

	means := map[string][3]float64{}
	for i := 0; i < 3*samplesPerThird && !b.Failed(); i++ {
		time.Sleep(time.Until(began.Add(*soakTime / (3 * samplesPerThird) * time.Duration(i+1))))
		for name, bytes := range s.footprint() {
			thirds := means[name]
			thirds[i/samplesPerThird] += bytes / samplesPerThird
			means[name] = thirds
		}
	}
	stop()
	writers.Wait()

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(writes.Load())/time.Since(began).Seconds(), "writes/s")
	for name, thirds := range means {
		atMost(b, thirds[2]/thirds[1], name+"-late/early", 1.1)
		b.ReportMetric(thirds[2]/units.MiB, name+"-MiB")
	}
	s.readBack(db, *soakKeys)
	s.verify()
}

// overwrite writes until running ends, keeping all writers together to the rate.
func overwrite(running context.Context, b *testing.B, db *client.DB, began time.Time, writes *atomic.Int64) {
	for running.Err() == nil {
		if n := writes.Add(1); *soakRate > 0 {
			time.Sleep(time.Until(began.Add(time.Duration(n) * time.Second / time.Duration(*soakRate))))
		}
		i := rand.IntN(*soakKeys)
		if err := db.Put(running, dataKey(i), dataValue(i)); err != nil && running.Err() == nil {
			b.Error(err)
			return
		}
	}
}

func (s site) footprint() map[string]float64 {
	bytes := map[string]float64{}
	for _, spec := range s.Running() {
		bytes[spec.Name+"-rss"] = s.memoryBytes(spec.Name, residentNow)
		if spec.Role == cluster.RoleCore {
			bytes[spec.Name+"-disk"] = s.diskBytes(spec.Name)
		}
	}
	return bytes
}
