package paper

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ramdur/ramdur/bench/internal/plot"
	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// scalingKeys are few, or the smaller portions of six vnodes would gain from the CPU's caches.
const scalingKeys = 6000

// throttle returns a client for each vnode, with the caches filled and the quotas set.
func (b *bed) throttle(ctx context.Context, portions int) (nodes []workload.Store, err error) {
	if nodes, err = b.Pinned(ctx, cluster.RoleVnode); err == nil {
		err = b.fill(ctx, nodes, portions)
	}
	for _, spec := range b.Cluster.Running() {
		if err == nil && spec.Role == cluster.RoleVnode {
			err = b.limit(spec.Name)
		}
	}
	return nodes, err
}

func (b *bed) limit(name string) error {
	if b.cfg.Quota == 0 {
		return nil
	}
	if err := b.quotas.limit(b.Cluster.Process(name).PID()); err != nil {
		return fmt.Errorf("%w; without root, pass --quota 0 and project from the CPU times", err)
	}
	return nil
}

// scaling compares three vnodes with six, by turns, and takes the middle round of each.
func (cfg *Config) scaling(ctx context.Context) error {
	mixes := []workload.Mix{{ReadKeys: 2}, {UpdateShare: 0.01, ReadKeys: 2}, paperMix}
	chart := plot.Chart{
		Title:  fmt.Sprintf("Transactions per second, with %g%% of a CPU for each vnode", 100*cfg.Quota),
		Labels: []string{"no updates", "1% updates", "10% updates"},
	}
	sizes := []int{3, 6}
	rates := map[[2]int][]float64{} // by vnodes and mix
	for _, vnodes := range slices.Repeat(sizes, cfg.Rounds) {
		if err := cfg.withBed(ctx, vnodes, scalingKeys, nil, func(b *bed) error {
			nodes, err := b.throttle(ctx, vnodes)
			for i := 0; i < len(mixes) && err == nil; i++ {
				var rate float64
				rate, err = b.report(ctx, nodes, mixes[i], fmt.Sprint(vnodes, " vnodes, ", chart.Labels[i]))
				rates[[2]int{vnodes, i}] = append(rates[[2]int{vnodes, i}], rate)
			}
			return err
		}); err != nil {
			return err
		}
	}
	for _, vnodes := range sizes {
		series := plot.Series{Name: fmt.Sprint(vnodes, " vnodes")}
		for i := range mixes {
			series.Values = append(series.Values, slices.Sorted(slices.Values(rates[[2]int{vnodes, i}]))[cfg.Rounds/2])
		}
		chart.Series = append(chart.Series, series)
	}
	for i, label := range chart.Labels {
		fmt.Fprintf(cfg.Out, "scaling: %s: %.2f times for twice the vnodes\n", label, chart.Series[1].Values[i]/chart.Series[0].Values[i])
	}
	return chart.Save(filepath.Join(cfg.Plots, "scaling.svg"))
}

// report measures a mix, and prints how much of a CPU each process took.
func (b *bed) report(ctx context.Context, nodes []workload.Store, mix workload.Mix, label string) (rate float64, err error) {
	b.PIDs["driver"] = os.Getpid()
	defer delete(b.PIDs, "driver")
	began := time.Now()
	before, beforeErr := systems.CPU(b.PIDs)
	result, err := b.measure(ctx, nodes, mix)
	after, afterErr := systems.CPU(b.PIDs)
	if err = errors.Join(err, beforeErr, afterErr); err != nil {
		return 0, err
	}
	fmt.Fprintf(b.cfg.Out, "scaling: %s: %.0f txn/s; CPU", label, result.PerSecond())
	for _, name := range slices.Sorted(maps.Keys(after)) {
		fmt.Fprintf(b.cfg.Out, " %s %.0f%%", name, 100*float64(after[name]-before[name])/float64(time.Since(began)))
	}
	fmt.Fprintln(b.cfg.Out)
	return result.PerSecond(), nil
}

// addedCaches adds three cache-only vnodes to three owners, each with clients of its own.
func (cfg *Config) addedCaches(ctx context.Context) error {
	const owners, caches, period = 3, 3, 10
	return cfg.withBed(ctx, owners, scalingKeys, nil, func(b *bed) error {
		nodes, err := b.throttle(ctx, owners+caches)
		if err != nil {
			return err
		}
		mix := workload.Mix{UpdateShare: 0.01, ReadKeys: 2}
		title := fmt.Sprintf("A cache-only vnode joins every %d s (1%% updates, %g%% of a CPU each)", period, 100*cfg.Quota)
		return b.timeline(ctx, "caches", title, period*(1+caches), func(second int) (*workload.Crowd, error) {
			if second == 0 {
				return b.gather(ctx, nodes, clientsPerNode, 0, owners+caches, mix), nil
			}
			if second%period != 0 {
				return nil, nil
			}
			cache, err := b.addCache(ctx)
			if err != nil {
				return nil, err
			}
			return b.gather(ctx, []workload.Store{cache}, clientsPerNode, owners+second/period-1, owners+caches, mix), nil
		})
	})
}

func (b *bed) addCache(ctx context.Context) (workload.Store, error) {
	name, err := b.Cluster.Add(cluster.RoleCache)
	if err == nil {
		err = b.Cluster.Settle(ctx)
	}
	if err == nil {
		err = b.limit(name)
	}
	if err != nil {
		return nil, err
	}
	spec, _ := b.Cluster.Spec(name)
	return b.Dial(ctx, []string{spec.Addr}, client.WithDirect())
}
