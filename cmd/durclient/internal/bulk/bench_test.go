//go:build linux || darwin

package bulk

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/proc"
)

var benchRows = flag.Int("rows", 1_000_000, "how many rows BenchmarkImportExport moves")

// BenchmarkImportExport runs durclient against three cores and three vnodes, each a
// process. It fails unless the export is the imported file, byte for byte.
func BenchmarkImportExport(b *testing.B) {
	bin := b.TempDir()
	must(b, proc.Build(b.Context(), bin))
	for _, format := range []Format{CSV, JSONL} {
		b.Run(string(format), func(b *testing.B) {
			dir := b.TempDir()
			in, out := filepath.Join(dir, "in."+string(format)), filepath.Join(dir, "out."+string(format))
			writeSample(b, in, format)
			var imports, exports usage
			for b.Loop() {
				c, err := proc.Start(b.Context(), proc.Config{Bin: bin, Dir: b.TempDir(), Cores: 3, Vnodes: 3})
				must(b, err)
				durclient, addr := filepath.Join(bin, "durclient"), "--addr="+strings.Join(c.Addrs(), ",")
				err = imports.run(exec.CommandContext(b.Context(), durclient, addr, "import", in))
				if err == nil {
					err = exports.run(exec.CommandContext(b.Context(), durclient, addr, "export", out))
				}
				if must(b, errors.Join(err, c.Close())); digest(b, in) != digest(b, out) {
					b.Fatal("the export differs from the imported file")
				}
			}
			b.ReportMetric(0, "ns/op")
			imports.report(b, "import")
			exports.report(b, "export")
		})
	}
}

// writeSample writes rows of a 16-byte key and a 100-byte value that does not
// compress, in key order as an export has them.
func writeSample(b *testing.B, path string, format Format) {
	file, err := os.Create(path)
	must(b, err)
	e, w, random := encoder{format: format}, bufio.NewWriter(file), rand.New(rand.NewPCG(1, 2))
	line, r := e.header(), row{value: make([]byte, 100)}
	for i := range *benchRows {
		const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
		for j := range r.value {
			r.value[j] = letters[random.IntN(len(letters))]
		}
		r.key = fmt.Appendf(r.key[:0], "row/%012d", i)
		line = e.appendRow(line, &r)
		_, err = w.Write(line)
		must(b, err)
		line = line[:0]
	}
	must(b, errors.Join(w.Flush(), file.Close()))
}

func digest(b *testing.B, path string) string {
	file, err := os.Open(path)
	must(b, err)
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	must(b, errors.Join(err, file.Close()))
	return string(hash.Sum(nil))
}

// usage is what some runs of a command took, from start to exit.
type usage struct {
	runs      int
	elapsed   time.Duration
	peakBytes int64
}

func (u *usage) run(cmd *exec.Cmd) error {
	began := time.Now()
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w\n%s", cmd, err, output)
	}
	// Linux starts a child's peak at that of its parent, so this errs only upwards.
	peak := int64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) //nolint:unconvert // it has 32 bits on some systems
	if runtime.GOOS == "linux" {
		peak *= units.KiB
	}
	u.runs, u.elapsed, u.peakBytes = u.runs+1, u.elapsed+time.Since(began), max(u.peakBytes, peak)
	return nil
}

func (u *usage) report(b *testing.B, name string) {
	b.ReportMetric(float64(u.runs**benchRows)/u.elapsed.Seconds(), name+"-rows/s")
	b.ReportMetric(float64(u.peakBytes)/units.MiB, name+"-peak-MiB")
}
