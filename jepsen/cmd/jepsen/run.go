package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/jepsen/internal/harness"
	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/network"
	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

func runHelp() string {
	var b strings.Builder
	row := func(name, about string) { fmt.Fprintf(&b, "  %-14s %s\n", name, about) }
	b.WriteString(`Start a cluster of real processes, run workloads under faults, heal, require
progress, compare the replicas, and check what the clients saw.

The output directory gets report.html, summary.txt, each workload's history and
the nodes' logs. It keeps the cores' data too if the run is not valid.

Workloads:
`)
	for _, kind := range workload.Kinds {
		row(kind.Name, kind.About)
	}
	b.WriteString("\nFaults:\n")
	for _, fault := range nemesis.Faults {
		row(fault.Name, fault.About)
	}
	row(harness.Tiny, "tiny caches, history, window and log, for the whole run")
	b.WriteString(`
Exit status: 0 valid; 1 an anomaly, a node that died or stopped uncleanly,
replicas that differ, or no progress after healing; 2 undecided, as when too
little committed or no fault took effect, or the run could not be made.`)
	return b.String()
}

func newRunCommand() *cobra.Command {
	var cfg harness.Config
	var overlay string
	cmd := &cobra.Command{
		Use:     "run",
		Short:   "Run workloads on a real cluster under faults, and check them",
		Long:    runHelp(),
		Example: "  jepsen run --duration 5m\n  jepsen run --workloads append,bank --faults all,-tiny --seed 7",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if overlay != "" && cfg.Bin != "" {
				return usageError(cmd, errors.New("--overlay changes the build, so it cannot go with --bin"))
			}
			if err := fillDefaults(cmd.Flags(), &cfg); err != nil {
				return err
			}
			if err := cfg.Check(); err != nil {
				return usageError(cmd, err)
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return buildAndRun(ctx, cmd, cfg, overlay)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Uint64Var(&cfg.Seed, "seed", 0, "decides the faults and the clients' choices (default random)")
	flags.DurationVar(&cfg.Duration, "duration", time.Minute, "how long to inject faults")
	flags.StringSliceVar(&cfg.Workloads, "workloads", []string{harness.All}, "workloads to run together; all,-NAME leaves one out")
	flags.StringSliceVar(&cfg.Faults, "faults", []string{harness.All}, "faults to inject; all,-NAME leaves one out")
	flags.StringVar(&cfg.Out, "out", "", "a new `DIR` for the results (default jepsen-runs/TIME-SEED)")
	flags.IntVar(&cfg.Clients, "clients", 48, "concurrent sessions; 4 for each node pin a writer and a reader to it")
	flags.IntVar(&cfg.Cores, "cores", 3, "cores in the cluster")
	flags.IntVar(&cfg.Vnodes, "vnodes", 2, "vnodes that own partitions")
	flags.IntVar(&cfg.Caches, "caches", 1, "cache-only vnodes")
	flags.StringArrayVar(&cfg.CoreFlags, "core-flag", nil, "a `FLAG` for the cores, as in --core-flag=--history=5s; repeat it")
	flags.StringArrayVar(&cfg.VnodeFlags, "vnode-flag", nil, "a `FLAG` for the vnodes; repeat it")
	flags.Int64Var(&cfg.MaxTxns, "max-txns", 4_000_000, "pace the clients to this many transactions, which bounds the memory used")
	flags.Float64Var(&cfg.MinRate, "min-rate", 10, "the fewest commits per second, on average, for a run to count")
	flags.StringVar(&cfg.Bin, "bin", "", "use the coreserver and vnode in `DIR` in place of building them")
	flags.StringVar(&overlay, "overlay", "", "build the servers with this `FILE` for go build -overlay")
	flags.BoolVar(&cfg.Namespaces, "netns", false, "make partitions with network namespaces and nftables (Linux, root)")
	return cmd
}

// commandVariable tells the run inside a network namespace how it was asked for.
const commandVariable = "JEPSEN_COMMAND"

func fillDefaults(flags *pflag.FlagSet, cfg *harness.Config) (err error) {
	if !flags.Changed("seed") {
		err = flags.Set("seed", strconv.Itoa(rand.IntN(1_000_000)))
	}
	if cfg.Command = os.Getenv(commandVariable); cfg.Command == "" {
		cfg.Command = "jepsen " + strings.Join(runArgs(flags, "out"), " ")
	}
	if cfg.Out == "" {
		cfg.Out = filepath.Join("jepsen-runs", fmt.Sprintf("%s-%d", time.Now().Format("20060102-150405"), cfg.Seed))
	}
	return err
}

// runArgs spells out the flags that were given, but for some.
func runArgs(flags *pflag.FlagSet, except ...string) []string {
	args := []string{"run"}
	flags.Visit(func(flag *pflag.Flag) {
		values := []string{flag.Value.String()}
		if list, ok := flag.Value.(pflag.SliceValue); ok {
			if values = list.GetSlice(); flag.Value.Type() == "stringSlice" {
				values = []string{strings.Join(values, ",")}
			}
		}
		for _, value := range values {
			if !slices.Contains(except, flag.Name) {
				args = append(args, "--"+flag.Name+"="+value)
			}
		}
	})
	return args
}

func buildAndRun(ctx context.Context, cmd *cobra.Command, cfg harness.Config, overlay string) (err error) {
	if cfg.Bin == "" {
		if cfg.Bin, err = os.MkdirTemp("", "jepsen-bin"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(cfg.Bin)) }()
		fmt.Fprintln(cmd.OutOrStdout(), "building the servers")
		if err := testbed.Build(ctx, cfg.Bin, overlay); err != nil {
			return err
		}
	}
	if cfg.Bin, err = filepath.Abs(cfg.Bin); err != nil {
		return err
	}
	if cfg.Namespaces && !network.Isolated() {
		return runIsolated(ctx, cmd, cfg)
	}
	switch v, err := harness.Run(ctx, cfg, cmd.OutOrStdout()); {
	case v == verdict.Invalid:
		if err != nil {
			cmd.PrintErrln("jepsen:", err)
		}
		return errAnomaly
	case err != nil:
		return err
	case v != verdict.Valid:
		return errors.New("the run is undecided")
	}
	return nil
}

// runIsolated makes the run in a copy of this program that has a network
// namespace of its own, so that the machine's network is not touched.
func runIsolated(ctx context.Context, cmd *cobra.Command, cfg harness.Config) error {
	child, err := network.Isolate(ctx, append(runArgs(cmd.Flags(), "bin", "overlay", "out"), "--bin="+cfg.Bin, "--out="+cfg.Out))
	if err != nil {
		return err
	}
	child.Stdout, child.Stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
	child.Env = append(os.Environ(), commandVariable+"="+cfg.Command)
	err = child.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == exitAnomaly {
		return errAnomaly
	}
	if err != nil {
		return fmt.Errorf("the run in its network namespace: %w", err)
	}
	return nil
}
