// Package paper repeats the experiments of the RAM-DUR paper's evaluation, and plots them.
package paper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"time"

	"github.com/ramdur/ramdur/bench/internal/plot"
	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Config describes the experiments.
type Config struct {
	Site systems.Site
	// Plots is the directory for the SVG files, and Out gets the figures.
	Plots string
	Out   io.Writer
	// Duration is that of one measurement.
	Duration time.Duration
	Seed     uint64
	// Rounds is how often the scaling experiment runs.
	Rounds int
	// Quota is each vnode's share of a CPU where vnodes are to be the bottleneck.
	Quota float64
	// Only, if set, names the experiments to run.
	Only []string
}

// Run carries out the experiments.
func Run(ctx context.Context, cfg *Config) error {
	experiments := map[string]func(context.Context) error{"tiers": cfg.tiers, "warm-up": cfg.warmUp, "scaling": cfg.scaling, "caches": cfg.addedCaches}
	names := cfg.Only
	if len(names) == 0 {
		names = []string{"tiers", "warm-up", "scaling", "caches"}
	}
	for _, name := range names {
		if experiments[name] == nil {
			return fmt.Errorf("there is no experiment %q", name)
		}
		if err := experiments[name](ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// bed is a loaded cluster.
type bed struct {
	*systems.RAMDUR
	cfg    *Config
	data   *workload.Dataset
	quotas *quotas
}

func (cfg *Config) withBed(ctx context.Context, vnodes, keys int, vnodeFlags []string, use func(*bed) error) error {
	r, err := cfg.Site.RAMDUR(ctx, vnodes, vnodeFlags...)
	if err != nil {
		return err
	}
	b := &bed{r, cfg, workload.NewDataset(&workload.Config{Keys: keys, ValueBytes: 1024, Seed: cfg.Seed}), &quotas{share: cfg.Quota}}
	if err = errors.Join(r.Load(ctx, b.data), r.Rest()); err == nil {
		err = use(b)
	}
	return errors.Join(err, r.Close(), b.quotas.close())
}

// gather runs the paper's mix with some clients on each node. As there, the clients of
// one node keep to one portion of the keys: the first to the given one, and so on.
func (b *bed) gather(ctx context.Context, nodes []workload.Store, each, first, portions int, mix workload.Mix) *workload.Crowd {
	var stores []workload.Store
	for _, node := range nodes {
		stores = append(stores, slices.Repeat([]workload.Store{node}, each)...)
	}
	size := b.data.Len() / portions
	mix.Seed, mix.Pick = b.cfg.Seed, func(client int, random *rand.Rand) int { return (first+client/each)*size + random.IntN(size) }
	return workload.Gather(ctx, b.data, mix, stores)
}

var (
	paperMix = workload.Mix{UpdateShare: 0.1, ReadKeys: 2}
	fillMix  = workload.Mix{ReadKeys: 64, Together: true}
)

// fill reads until the caches have seen nearly all of their portions.
func (b *bed) fill(ctx context.Context, nodes []workload.Store, portions int) error {
	crowd := b.gather(ctx, nodes, 2, 0, portions, fillMix)
	for int(crowd.Finished())*fillMix.ReadKeys < 6*b.data.Len() && crowd.Wait(50*time.Millisecond) {
	}
	_, err := crowd.Stop()
	return err
}

// measure runs a mix for the configured time, and counts what the nodes did meanwhile.
func (b *bed) measure(ctx context.Context, nodes []workload.Store, mix workload.Mix) (*workload.Result, error) {
	crowd := b.gather(ctx, nodes, clientsPerNode, 0, len(nodes), mix)
	crowd.Wait(time.Second)
	before, beforeErr := b.Cluster.Admin().Status(ctx)
	crowd.Measure()
	crowd.Wait(b.cfg.Duration)
	result, err := crowd.Stop()
	after, afterErr := b.Cluster.Admin().Status(ctx)
	if err = errors.Join(err, beforeErr, afterErr); err != nil {
		return nil, err
	}
	result.Nodes = workload.CountersBetween(before, after)
	return result, nil
}

const clientsPerNode = 32

// tiers compares cores alone with cores and vnodes.
func (cfg *Config) tiers(ctx context.Context) error {
	chart := plot.Chart{Title: "Transactions per second, with vnodes of 256 MiB", Series: []plot.Series{{Name: "3 cores"}, {Name: "3 cores and 3 vnodes"}}}
	for _, keys := range []int{60_000, 360_000} {
		chart.Labels = append(chart.Labels, fmt.Sprintf("%d MiB of data", keys/1024))
		for i, role := range []cluster.Role{cluster.RoleCore, cluster.RoleVnode} {
			if err := cfg.withBed(ctx, 3*i, keys, []string{"--max-memory=256MiB"}, func(b *bed) error {
				nodes, err := b.Pinned(ctx, role)
				if err == nil && role == cluster.RoleVnode {
					err = b.fill(ctx, nodes, len(nodes))
				}
				if err != nil {
					return err
				}
				result, err := b.measure(ctx, nodes, paperMix)
				if err == nil {
					chart.Series[i].Values = append(chart.Series[i].Values, result.PerSecond())
					fmt.Fprintf(cfg.Out, "tiers: %d keys, %s: %.0f txn/s; of %d reads, %d from other vnodes and %d passed on to cores\n",
						keys, chart.Series[i].Name, result.PerSecond(), result.Nodes.Reads, result.Nodes.RemoteReads, result.Nodes.CoreReads)
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
	return chart.Save(filepath.Join(cfg.Plots, "tiers.svg"))
}

// timeline records each second of some crowds. before may add to them.
func (b *bed) timeline(ctx context.Context, name, title string, seconds int, before func(second int) (*workload.Crowd, error)) (err error) {
	chart := plot.Chart{Title: title, XTitle: "seconds", Lines: true, Series: []plot.Series{{Name: "transactions per second"}, {Name: "remote reads per second"}}}
	var crowds []*workload.Crowd
	defer func() {
		for _, crowd := range crowds {
			_, failure := crowd.Stop()
			err = errors.Join(err, failure)
		}
	}()
	var finished uint64
	previous, err := b.Cluster.Admin().Status(ctx)
	if err != nil {
		return err
	}
	for second, last := 0, time.Now(); second < seconds; second++ {
		crowd, err := before(second)
		if err != nil {
			return err
		}
		if crowd != nil {
			crowds = append(crowds, crowd)
		}
		crowds[0].Wait(time.Until(last.Add(time.Second)))
		status, err := b.Cluster.Admin().Status(ctx)
		if err != nil {
			return err
		}
		var total uint64
		for _, crowd := range crowds {
			total += crowd.Finished()
		}
		elapsed, nodes := time.Since(last).Seconds(), workload.CountersBetween(previous, status)
		chart.Labels = append(chart.Labels, fmt.Sprint(second+1))
		chart.Series[0].Values = append(chart.Series[0].Values, float64(total-finished)/elapsed)
		chart.Series[1].Values = append(chart.Series[1].Values, float64(nodes.RemoteReads+nodes.CoreReads)/elapsed)
		finished, previous, last = total, status, time.Now()
	}
	fmt.Fprintf(b.cfg.Out, "%s: txn/s %.0f\n%[1]s: remote reads/s %.0[3]f\n", name, chart.Series[0].Values, chart.Series[1].Values)
	return chart.Save(filepath.Join(b.cfg.Plots, name+".svg"))
}

// warmUp starts with vnodes that hold only their own partitions.
func (cfg *Config) warmUp(ctx context.Context) error {
	return cfg.withBed(ctx, 3, 100_000, nil, func(b *bed) error {
		nodes, err := b.Pinned(ctx, cluster.RoleVnode)
		if err != nil {
			return err
		}
		return b.timeline(ctx, "warm-up", "Three vnodes warming up, on 100,000 keys", 20, func(second int) (*workload.Crowd, error) {
			if second > 0 {
				return nil, nil
			}
			return b.gather(ctx, nodes, clientsPerNode, 0, len(nodes), paperMix), nil
		})
	})
}
