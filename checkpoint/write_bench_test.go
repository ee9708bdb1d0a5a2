//go:build unix

package checkpoint

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// BenchmarkUpdates overwrites random keys with 1 KiB values on a real disk. Its figures
// include the flushes, compactions and sweeps, so give it a million updates.
func BenchmarkUpdates(b *testing.B) {
	const keys, entryTxns, historyTxns, collectTxns = 100_000, 40, 300_000, 1600
	dir, err := disk.OpenDir(disk.NewGuard(nil), b.TempDir())
	must(b, err)
	must(b, dir.Begin(false))
	s := &store{t: b}
	s.DB, err = Open(dir, disk.Create, slog.New(slog.DiscardHandler))
	must(b, err)
	defer s.close()
	must(b, s.Commit(&cluster.Progress{Position: &cluster.Position{Index: 1, Term: 1}, Config: &testConfig}))

	source, noise := rand.NewChaCha8([32]byte{}), make([]byte, units.MiB)
	_, err = source.Read(noise)
	must(b, err)
	random, writes, version := rand.New(source), make([]kv.Write, 1), kv.Version(0)
	cpuBefore, bytesBefore := spent(b)
	for b.Loop() {
		writes[0].Key = fmt.Append(writes[0].Key[:0], random.IntN(keys))
		writes[0].Value = noise[random.IntN(len(noise)-units.KiB):][:units.KiB]
		version++
		if s.Write(version, writes); version%entryTxns == 0 {
			s.advance(func(at *cluster.Position) { at.Version, at.Horizon = version, version-min(version, historyTxns) })
		}
		if version%collectTxns == 0 {
			must(b, s.Collect(b.Context()))
		}
	}
	cpu, bytes := spent(b)
	b.ReportMetric(float64(cpu-cpuBefore)/float64(b.N), "cpu-ns/op")
	b.ReportMetric(float64(bytes-bytesBefore)/float64(b.N), "written-B/op")
	b.ReportMetric(float64(s.DiskBytes())/units.MiB, "disk-MiB")
}

// spent returns the process's CPU time, and the bytes that it has written to disk.
func spent(b *testing.B) (cpu time.Duration, bytes int64) {
	const blockBytes = 512
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), usage.Oublock * blockBytes
}
