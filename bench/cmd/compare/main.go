// Command compare measures RAM-DUR beside etcd, Redis and a release of its own, or repeats
// the paper's experiments. scripts/compare.sh builds what it needs and runs it.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/bench/internal/compare"
	"github.com/ramdur/ramdur/bench/internal/paper"
	"github.com/ramdur/ramdur/bench/internal/released"
	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/sys/memory"
)

func main() {
	memory.Pace() // the driver collects garbage as seldom for every system
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) (err error) {
	cfg := compare.Config{Progress: os.Stderr, Warmup: time.Second}
	asJSON := pflag.Bool("json", false, "print one JSON object")
	protocol := pflag.Bool("redis-benchmark", false, "compare only the Redis port with Redis; the same as --only port")
	pflag.BoolVar(&cfg.Quick, "quick", false, "measure only what the main ratios need, for 3s at a time")
	pflag.StringSliceVar(&cfg.Rows, "only", nil, "run only these experiments of --paper, or these rows: "+strings.Join(compare.Rows(), ", "))
	pflag.StringSliceVar(&cfg.Systems, "systems", nil, "run the rows only on these, such as RAM-DUR,release,etcd,Redis")
	release := pflag.String("release", "", "run this `commit` of RAM-DUR too, with its own client library, as the system \"release\"")
	pflag.IntVar(&cfg.Rounds, "rounds", 3, "how often each system runs each workload")
	pflag.DurationVar(&cfg.Duration, "duration", 5*time.Second, "the length of one measurement; the cold row takes twice that, up to 6s, and redis-benchmark two thirds")
	pflag.IntVar(&cfg.Keys, "keys", 100_000, "how many keys the workloads use")
	pflag.IntVar(&cfg.ValueBytes, "value-bytes", 1024, "the size of their values")
	pflag.IntVar(&cfg.MemoryKeys, "memory-keys", 1_000_000, "how many keys to measure memory with")
	pflag.Uint64Var(&cfg.Seed, "seed", 1, "the seed of the workloads")
	dir := pflag.String("dir", "", "keep the systems' files under this directory (default: the temporary one)")
	plots := pflag.String("paper", "", "repeat the paper's experiments instead, and write their plots to this `directory`")
	quota := pflag.Float64("quota", 0.08, "with --paper: each vnode's share of a CPU in the scaling experiments; 0 is no limit")
	pflag.Parse()
	switch {
	case pflag.NArg() > 0:
		return fmt.Errorf("%q is not a flag; see --help", pflag.Arg(0))
	case min(cfg.Rounds, cfg.Keys, cfg.MemoryKeys) < 1 || max(cfg.Keys, cfg.MemoryKeys) > 10_000_000 || cfg.Duration <= 0:
		return errors.New("--rounds and --duration must be more than zero, and the numbers of keys from 1 to 10 million")
	case cfg.ValueBytes < 16 || cfg.ValueBytes > systems.MaxValueBytes:
		return fmt.Errorf("--value-bytes must be from 16 to %d", systems.MaxValueBytes)
	case *quota != 0 && !(*quota >= 0.05):
		return errors.New("--quota must be 0, or at least 0.05")
	case *release != "" && released.Commit == "":
		return errors.New("this program was built without a release; give --release to scripts/compare.sh")
	case cfg.Quick && !pflag.CommandLine.Changed("duration"):
		cfg.Duration = 3 * time.Second
	}
	if cfg.Quick {
		cfg.Warmup /= 2
	}
	if *release != "" {
		cfg.Release = released.Commit
	}
	if *protocol {
		cfg.Rows = append(cfg.Rows, compare.PortRows)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cfg.Site.Bin = filepath.Dir(self)
	if cfg.Site.Dir, err = os.MkdirTemp(*dir, "ramdur-compare-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(cfg.Site.Dir)) }()

	if *plots != "" {
		if err := os.MkdirAll(*plots, 0o755); err != nil {
			return err
		}
		return paper.Run(ctx, &paper.Config{Site: cfg.Site, Plots: *plots, Out: os.Stdout, Duration: cfg.Duration, Rounds: cfg.Rounds, Seed: cfg.Seed, Quota: *quota, Only: cfg.Rows})
	}
	if _, err := exec.LookPath("redis-server"); err != nil {
		return errors.New("redis-server is not installed; on Debian, run: apt-get install redis-server")
	}
	report, err := compare.Run(ctx, &cfg)
	switch {
	case err != nil:
		return err
	case *asJSON:
		return report.WriteJSON(os.Stdout)
	}
	return report.WriteText(os.Stdout)
}
