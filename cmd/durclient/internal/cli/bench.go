package cli

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

func (a *app) benchCommand() *cobra.Command {
	cfg := workload.DefaultConfig()
	valueSize := units.Bytes(cfg.ValueBytes)
	var clean bool
	cmd := &cobra.Command{
		Use: "bench", Short: "Measure throughput and latency", Args: argCount(0, 0),
		Long: "Load keys, run transactions on them, check every value read, and remove the keys again.\n" +
			"An update reads and writes one key; any other transaction reads two, one after the other.\n" +
			"The store must be empty, or hold no key under --prefix. Unlike other commands, bench reads\n" +
			"as the library does by default, without asking the cores, unless --strict is given.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cfg.ValueBytes = int(valueSize); !cmd.Flags().Changed("seed") {
				cfg.Seed = uint64(rand.Uint32())
			}
			if cfg.Strict && a.stale {
				return badInput(errors.New("--strict and --stale exclude each other"))
			}
			if err := cfg.Check(); err != nil {
				return badInput(err)
			}
			return a.bench(cmd.Context(), cfg, clean)
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&cfg.Clients, "clients", cfg.Clients, "how many transactions run at once")
	flags.IntVar(&cfg.Keys, "keys", cfg.Keys, "how many keys to use")
	flags.Var(&valueSize, "value-size", "the size of each value")
	flags.Float64Var(&cfg.UpdateShare, "update-share", cfg.UpdateShare, "the share of transactions that write, from 0 to 1")
	flags.DurationVar(&cfg.Duration, "duration", cfg.Duration, "how long to measure")
	flags.DurationVar(&cfg.Warmup, "warmup", cfg.Warmup, "how long to run before measuring")
	flags.Uint64Var(&cfg.Seed, "seed", 0, "the seed for the choice of keys and transactions (default: random)")
	flags.StringVar(&cfg.Prefix, "prefix", "", "start every key with this, so that the store need not be empty")
	flags.BoolVar(&cfg.Strict, "strict", false, "make every transaction strict")
	flags.BoolVar(&clean, "clean", false, "only remove the keys that a killed run left under --prefix")
	return cmd
}

func (a *app) bench(ctx context.Context, cfg workload.Config, clean bool) error {
	db, err := a.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	shown := a.newProgress()
	driver := workload.Driver{Config: cfg, DB: db, Progress: func(stage, detail string) { shown.show(stage, "%s", detail) }}
	driver.Status = func(ctx context.Context) (*wire.Status, error) {
		ctx, cancel := context.WithTimeout(ctx, a.timeout)
		defer cancel()
		return a.admin().Status(ctx)
	}
	if clean {
		removed, err := driver.Clean(ctx)
		if shown.clear(); err == nil {
			a.note("removed %d keys", removed)
		}
		return err
	}

	result, err := driver.Run(ctx)
	if shown.clear(); result != nil {
		a.printBench(&cfg, result)
	}
	cleanCommand := "durclient bench --clean"
	if cfg.Prefix != "" {
		cleanCommand += " --prefix " + shellWord(cfg.Prefix)
	}
	switch {
	case errors.Is(err, workload.ErrLeftovers):
		return withExit(exitFailed, fmt.Errorf("%w; remove them with `%s`", err, cleanCommand))
	case errors.Is(err, workload.ErrOccupied):
		return badInput(fmt.Errorf("%w; give an unused --prefix, like --prefix bench/", err))
	case errors.Is(err, workload.ErrWrongValue):
		return withExit(exitNo, fmt.Errorf("%w (seed %d); unless something else wrote that key, run `durclient verify`", err, cfg.Seed))
	}
	return err
}

type latencyJSON struct {
	Count uint64  `json:"count"`
	P50   float64 `json:"p50_ms"`
	P99   float64 `json:"p99_ms"`
	Max   float64 `json:"max_ms"`
}

func newLatencyJSON(l workload.Latency) latencyJSON {
	ms := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return latencyJSON{Count: l.Count, P50: ms(l.P50), P99: ms(l.P99), Max: ms(l.Max)}
}

func (a *app) printBench(cfg *workload.Config, r *workload.Result) {
	nodes := r.Nodes
	if a.out.json {
		a.out.printJSON(struct {
			Clients      int     `json:"clients"`
			Keys         int     `json:"keys"`
			ValueBytes   int     `json:"value_bytes"`
			UpdateShare  float64 `json:"update_share"`
			Strict       bool    `json:"strict"`
			Seed         uint64  `json:"seed"`
			Seconds      float64 `json:"seconds"`
			TxnPerSecond float64 `json:"txn_per_second"`
			latencyJSON
			ReadOnly latencyJSON `json:"read_only"`
			Updates  latencyJSON `json:"updates"`
			HitRate  float64     `json:"hit_rate"`
			countersJSON
		}{
			cfg.Clients, cfg.Keys, cfg.ValueBytes, cfg.UpdateShare, cfg.Strict, cfg.Seed, r.Elapsed.Seconds(), r.PerSecond(),
			newLatencyJSON(r.All), newLatencyJSON(r.ReadOnly), newLatencyJSON(r.Updates),
			float64(nodes.Hits) / float64(max(nodes.Reads, 1)), countersJSON(nodes),
		})
		return
	}
	latency := func(l workload.Latency) string {
		if l.Count == 0 {
			return ""
		}
		ms := newLatencyJSON(l)
		return fmt.Sprintf("p50 %.2f ms, p99 %.2f ms, max %.2f ms", ms.P50, ms.P99, ms.Max)
	}
	a.out.printTable([][]string{
		{"workload", fmt.Sprintf("%d clients, %d keys, %v values, %.4g%% updates, seed %d", cfg.Clients, cfg.Keys, units.Bytes(cfg.ValueBytes), 100*cfg.UpdateShare, cfg.Seed)},
		{"throughput", fmt.Sprintf("%.0f txn/s (%d in %.1f s)", r.PerSecond(), r.All.Count, r.Elapsed.Seconds())},
		{"latency", latency(r.All)},
		{"read-only", latency(r.ReadOnly)},
		{"updates", latency(r.Updates)},
		{"aborts", fmt.Sprintf("%d of %d commit attempts", nodes.Aborts, nodes.Aborts+nodes.Commits)},
		{"hit rate", percent(nodes.Hits, nodes.Reads)},
		{"remote reads", fmt.Sprintf("%d from owners, %d from cores", nodes.RemoteReads, nodes.CoreReads)},
	})
}
