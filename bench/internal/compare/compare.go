// Package compare runs the same seeded workloads on RAM-DUR, etcd and Redis, by
// turns, and reports medians and their ratios.
package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/cluster"
	"github.com/ramdur/ramdur/internal/workload"
)

// Config describes a comparison.
type Config struct {
	Site             systems.Site
	Keys, MemoryKeys int
	Rounds           int
	Warmup, Duration time.Duration
	Seed             uint64
	// Quick leaves out what no target needs, and Rows, if set, all but those named.
	Quick bool
	Rows  []string
	// Progress is told of each measurement.
	Progress io.Writer
}

const memoryRow = "memory"

func (cfg *Config) wants(row string) bool {
	return len(cfg.Rows) == 0 || slices.Contains(cfg.Rows, row)
}

// entrant is a system with its keys, through one of its clients.
type entrant struct {
	*systems.System
	store workload.Store
	data  *workload.Dataset
}

// arena starts each system when it is first needed, and keeps it running.
type arena struct {
	cfg      *Config
	entrants map[string]entrant
	cluster  *systems.RAMDUR
}

// Run carries out the comparison.
func Run(ctx context.Context, cfg *Config) (*Report, error) {
	all := rows(cfg.Keys)
	for _, name := range cfg.Rows {
		if name != memoryRow && !slices.ContainsFunc(all, func(r row) bool { return r.name == name }) {
			return nil, fmt.Errorf("there is no row %q", name)
		}
	}
	report, a := new(Report), arena{cfg: cfg, entrants: map[string]entrant{}}
	var err error
	for _, r := range all {
		if err == nil && cfg.wants(r.name) {
			err = a.contest(ctx, &r, report)
		}
	}
	for _, e := range a.entrants {
		err = errors.Join(err, e.Close())
	}
	if err == nil && cfg.wants(memoryRow) {
		report.Memory, err = measureMemory(ctx, cfg)
	}
	return report, err
}

func (a *arena) contest(ctx context.Context, r *row, report *Report) error {
	names := r.quick
	if !a.cfg.Quick {
		names = slices.Concat(names, r.rest)
	}
	samples := map[string][]sample{}
	for round := range a.cfg.Rounds {
		for i := range names {
			name := names[(i+round)%len(names)] // each round starts with another
			s, err := a.measure(ctx, name, r, a.cfg.Seed+uint64(round))
			if err != nil {
				return fmt.Errorf("%s on %s: %w", r.name, name, err)
			}
			fmt.Fprintf(a.cfg.Progress, "%-9s round %d  %-25s %8.0f txn/s\n", r.name, round+1, name, s.PerSecond())
			samples[name] = append(samples[name], s)
		}
	}
	for _, name := range names {
		report.Cells = append(report.Cells, summarize(r.name, name, samples[name]))
	}
	return nil
}

// sample is one measurement, with the CPU time of each process.
type sample struct {
	*workload.Result
	cpu map[string]time.Duration
}

func (a *arena) measure(ctx context.Context, name string, r *row, seed uint64) (s sample, err error) {
	if _, running := a.entrants[name]; !running {
		if err := a.start(ctx, name); err != nil {
			return s, err
		}
	}
	e, mix := a.entrants[name], r.mix
	mix.Seed, mix.NoSession = seed, mix.NoSession || e.NoSession
	pids := maps.Clone(e.PIDs)
	pids["driver"] = os.Getpid()

	crowd := workload.Gather(ctx, e.data, mix, slices.Repeat([]workload.Store{e.store}, r.clients))
	crowd.Wait(a.cfg.Warmup)
	before, beforeErr := systems.CPU(pids)
	crowd.Measure()
	crowd.Wait(a.cfg.Duration)
	s.Result, err = crowd.Stop()
	after, afterErr := systems.CPU(pids)
	for process := range after {
		after[process] -= before[process]
	}
	s.cpu = after
	return s, errors.Join(err, beforeErr, afterErr, e.Rest())
}

// start starts and loads a system, and enters it with each of its clients.
func (a *arena) start(ctx context.Context, name string) (err error) {
	site, data := a.cfg.Site, workload.NewDataset(&workload.Config{Keys: a.cfg.Keys, ValueBytes: largeValue, Seed: a.cfg.Seed})
	var s *systems.System
	var variants map[string]string
	switch name {
	case ramdur, ramdurStrict, ramdurCached:
		return a.startRAMDUR(ctx, name, data)
	case etcd, etcdStrict:
		name, variants = etcd, map[string]string{etcdStrict: systems.Linearizable}
		s, err = site.Etcd(ctx)
	case redis, redisGo, redisCached:
		name, variants = redis, map[string]string{redisGo: systems.GoRedis, redisCached: systems.Cached}
		s, err = site.Redis(ctx, true)
	case redisMemory:
		s, err = site.Redis(ctx, false)
	default:
		s, err = site.Bare(ctx)
	}
	if err != nil {
		return err
	}
	a.entrants[name] = entrant{s, s.Store, data}
	for other, variant := range variants {
		a.entrants[other] = entrant{s, s.Variants[variant], data}
	}
	return errors.Join(s.Load(ctx, data), s.Rest())
}

func (a *arena) startRAMDUR(ctx context.Context, name string, data *workload.Dataset) error {
	if _, running := a.entrants[ramdur]; !running {
		r, err := a.cfg.Site.RAMDUR(ctx, 3)
		if err != nil {
			return err
		}
		a.cluster, a.entrants[ramdur] = r, entrant{r.System, r.Store, data}
		a.entrants[ramdurStrict] = entrant{r.System, workload.Library{DB: r.Store.(workload.Library).DB, Options: []client.TxOption{client.Strict()}}, data}
		vnodes, err := r.Pinned(ctx, cluster.RoleVnode)
		if err == nil {
			err = r.Load(ctx, data)
		}
		if err == nil {
			err = systems.Warm(ctx, data, vnodes...)
		}
		if err = errors.Join(err, r.Rest()); err != nil {
			return err
		}
	}
	if name != ramdurCached {
		return nil
	}
	store, err := a.cluster.Dial(ctx, a.cluster.Cluster.Addrs(), client.WithNearCache(systems.CacheBytes))
	a.entrants[name] = entrant{a.cluster.System, store, a.entrants[ramdur].data}
	return err
}
