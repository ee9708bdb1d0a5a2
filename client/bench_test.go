//go:build unix

package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
)

// Each benchmark runs on three cores and three vnodes in processes of their own.
// An iteration is one round of an experiment, with its control beside it, and the
// metrics cover all rounds: run them with -benchtime 3x.

// phase is how long one arm of an experiment runs.
const phase = 2 * time.Second

var binaries = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(scratch, "bin")
	return dir, proc.Build(context.Background(), dir)
})

func startProcesses(b *testing.B) *proc.Cluster {
	bin, err := binaries()
	must(b, err)
	c, err := proc.Start(within(b), proc.Config{Bin: bin, Dir: b.TempDir(), Cores: 3, Vnodes: 3})
	must(b, err)
	b.Cleanup(func() { must(b, c.Close()) })
	return c
}

func report(b *testing.B, metrics map[string]float64) {
	b.ReportMetric(0, "ns/op") // the length of a round says nothing
	for unit, value := range metrics {
		b.ReportMetric(value, unit)
	}
}

type durations []time.Duration

// ms returns a quantile in milliseconds.
func (d durations) ms(quantile float64) float64 {
	slices.Sort(d)
	return float64(d[int(quantile*float64(len(d)-1))]) / float64(time.Millisecond)
}

// timeWhile repeats step, at least once, until during returns, and adds the time
// of each to d.
func (d *durations) timeWhile(b *testing.B, step func() error, during func()) {
	l := startLoad(b, 1, func(int) error {
		began := time.Now()
		defer func() { *d = append(*d, time.Since(began)) }()
		return step()
	})
	during()
	l.advance(b, 1)
	must(b, l.stop())
}

func onePhase() { time.Sleep(phase) }

// against returns the metrics of d, with their ratios to those of a control.
func (d durations) against(control durations) map[string]float64 {
	metrics := map[string]float64{"worst-ms": d.ms(1), "control-worst-ms": control.ms(1)}
	for name, quantile := range map[string]float64{"p50": 0.5, "p99": 0.99} {
		metrics[name+"-ms"], metrics["control-"+name+"-ms"] = d.ms(quantile), control.ms(quantile)
		metrics[name+"-ratio"] = d.ms(quantile) / control.ms(quantile)
	}
	return metrics
}

// BenchmarkHotKey sets 64 writers of one DB against one writer.
func BenchmarkHotKey(b *testing.B) {
	db, ctx := dial(b, startProcesses(b).Addrs()), b.Context()
	for _, way := range []struct {
		name      string
		increment func(key string) error
	}{
		{"Increment", func(key string) error { return fails(db.Increment(ctx, key, 1)) }},
		{"Update", func(key string) error {
			return db.Update(ctx, func(tx *client.Tx) error { return fails(tx.Increment(key, 1)) })
		}},
	} {
		b.Run(way.name, func(b *testing.B) {
			key := fmt.Sprint("counter", rand.Uint64())
			commits, seconds := map[int]int64{}, map[int]float64{}
			for b.Loop() {
				for _, writers := range []int{1, 64} {
					began := time.Now()
					l := startLoad(b, writers, func(int) error { return way.increment(key) })
					onePhase()
					must(b, l.stop())
					seconds[writers] += time.Since(began).Seconds()
					commits[writers] += l.steps.Load()
				}
			}
			total := commits[1] + commits[64]
			if value, err := db.Get(ctx, key, client.Strict()); string(value) != strconv.FormatInt(total, 10) {
				b.Fatalf("after %d increments the key holds %q (%v)", total, value, err)
			}
			alone, crowd := float64(commits[1])/seconds[1], float64(commits[64])/seconds[64]
			report(b, map[string]float64{"1-writer-commits/s": alone, "64-writers-commits/s": crowd, "ratio": crowd / alone, "exact-total": float64(total)})
		})
	}
}

// expiries waits until n keys have expired, and calls each as one does.
func expiries(b *testing.B, watch changes, n int, each func(key string)) {
	for change, err := range watch {
		must(b, err)
		for _, w := range change.Writes {
			if w.Deleted {
				each(w.Key)
				n--
			}
		}
		if n == 0 {
			return
		}
	}
}

// BenchmarkExpiryLateness measures from a key's deadline until a watcher hears that
// it has gone, on a cluster that is otherwise idle.
func BenchmarkExpiryLateness(b *testing.B) {
	db, ctx := dial(b, startProcesses(b).Addrs()), b.Context()
	watch, err := db.Watch(ctx, client.Range{})
	must(b, err)
	var lateness durations
	for b.Loop() {
		due := map[string]time.Time{}
		must(b, db.Update(ctx, func(tx *client.Tx) (err error) {
			for _, key := range manyKeys("k", 100) {
				due[key] = time.Now().Add(phase + rand.N(2*phase))
				err = errors.Join(err, tx.Put(key, nil, client.Deadline(due[key])))
			}
			return err
		}))
		expiries(b, watch, len(due), func(key string) { lateness = append(lateness, time.Since(due[key])) })
	}
	if lateness.ms(0) < 0 {
		b.Errorf("a key expired %v ms early", -lateness.ms(0))
	}
	report(b, map[string]float64{"p50-ms": lateness.ms(0.5), "worst-ms": lateness.ms(1)})
}

// BenchmarkMassExpiry times one writer's commits while 100,000 keys with the same
// deadline expire. The control is just before that deadline.
func BenchmarkMassExpiry(b *testing.B) {
	db, ctx := dial(b, startProcesses(b).Addrs()), b.Context()
	keys := manyKeys("k", 100_000)
	commit := func() error { return db.Put(ctx, "busy", nil) }
	var before, during, untilGone durations
	for b.Loop() {
		must(b, db.Update(ctx, func(tx *client.Tx) error { return putAll(tx, keys, client.TTL(4*phase)) }))
		watch, err := db.Watch(ctx, client.Prefix("k"))
		must(b, err)
		deadline := deadlineIn(b, db, keys[0])
		time.Sleep(time.Until(deadline) - phase)
		before.timeWhile(b, commit, func() { time.Sleep(time.Until(deadline) - phase/20) })
		time.Sleep(time.Until(deadline))
		during.timeWhile(b, commit, func() {
			expiries(b, watch, len(keys), func(string) {})
			untilGone = append(untilGone, time.Since(deadline))
		})
	}
	metrics := during.against(before)
	metrics["all-gone-ms"] = untilGone.ms(0.5)
	report(b, metrics)
}

// BenchmarkReadsBesideAStall times one reader on vnode1, while a writer commits
// 1 KiB values, with and without a peer that has stopped reading.
func BenchmarkReadsBesideAStall(b *testing.B) {
	c, ctx := startProcesses(b), b.Context()
	vnode1, _ := c.Spec("vnode1")
	db, keys, value := pin(b, vnode1.Addr), manyKeys("k", 3000), make([]byte, units.KiB)
	must(b, errors.Join(db.Update(ctx, func(tx *client.Tx) error { return putAll(tx, keys) }), db.Put(ctx, "large", make([]byte, units.MiB))))
	must(b, fails(db.GetMany(ctx, append(keys, "large"))))
	read := func() error { return fails(db.Get(ctx, keys[rand.IntN(len(keys))])) }

	// A client that asks for a gigabyte and takes none of it.
	greedy := func(b *testing.B) (end func()) {
		conn, err := transport.Dial(ctx, vnode1.Addr, wire.Hello{})
		must(b, err)
		request := &wire.ReadRequest{When: wire.When{Mode: wire.Fresh, MaxStale: time.Minute}, Keys: [][]byte{[]byte("large")}}
		for id := range uint32(1024) {
			must(b, conn.Send(wire.OpRead, id+1, request))
		}
		return conn.Close
	}
	frozen := func(b *testing.B) (end func()) {
		must(b, c.Process("vnode3").Signal(syscall.SIGSTOP))
		return func() { must(b, errors.Join(c.Process("vnode3").Signal(syscall.SIGCONT), c.Settle(ctx))) }
	}
	for _, stalled := range []struct {
		name  string
		stall func(*testing.B) (end func())
	}{{"client", greedy}, {"vnode", frozen}} {
		b.Run(stalled.name, func(b *testing.B) {
			writer := startLoad(b, 1, func(int) error { return db.Put(ctx, keys[rand.IntN(len(keys))], value) })
			var without, beside durations
			for b.Loop() {
				without.timeWhile(b, read, onePhase)
				end := stalled.stall(b)
				beside.timeWhile(b, read, onePhase)
				end()
			}
			must(b, writer.stop())
			report(b, beside.against(without))
		})
	}
}
