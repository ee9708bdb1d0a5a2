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
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Config describes a comparison.
type Config struct {
	Site             systems.Site
	Keys, MemoryKeys int
	ValueBytes       int
	Rounds           int
	Warmup, Duration time.Duration
	Seed             uint64
	// Quick leaves out what no target needs. Rows and Systems, if set, leave out all but
	// the rows named, and the systems whose names start so.
	Quick         bool
	Rows, Systems []string
	// Release names the commit that is built in Site.Release, if there is one.
	Release string
	// Progress is told of each measurement.
	Progress io.Writer
}

const memoryRow = "memory"

func (cfg *Config) wants(row string) bool {
	return len(cfg.Rows) == 0 || slices.Contains(cfg.Rows, row)
}

func (cfg *Config) enters(system string) bool {
	if system == release && cfg.Release == "" {
		return false
	}
	return len(cfg.Systems) == 0 || kv.HasAnyPrefix(system, cfg.Systems)
}

// Run carries out the comparison. Each round starts every system afresh, and only one
// runs at a time.
func Run(ctx context.Context, cfg *Config) (report *Report, err error) {
	all := rows(cfg.Keys)
	for _, name := range cfg.Rows {
		if name != memoryRow && !slices.ContainsFunc(all, func(r row) bool { return r.name == name }) {
			return nil, fmt.Errorf("there is no row %q", name)
		}
	}
	var heats []*heat
	for _, r := range all {
		for i, name := range slices.Concat(r.quick, r.rest) {
			if cfg.wants(r.name) && cfg.enters(name) && (!cfg.Quick || i < len(r.quick)) {
				heats = append(heats, &heat{row: r, client: name})
			}
		}
	}
	if len(heats) == 0 && !cfg.wants(memoryRow) {
		return nil, errors.New("none of those systems runs any of those rows")
	}
	for round := range cfg.Rounds {
		for i := range contestants {
			if err := cfg.takeTurn(ctx, &contestants[(i+round)%len(contestants)], heats, round); err != nil {
				return nil, err
			}
		}
	}
	report = new(Report)
	for _, h := range heats {
		report.Cells = append(report.Cells, summarize(h.name, h.client, h.samples))
	}
	if cfg.wants(memoryRow) {
		report.Memory, err = measureMemory(ctx, cfg)
	}
	return report, err
}

// heat is one workload through one client of a system.
type heat struct {
	row
	client  string
	samples []sample
}

// sample is one measurement, with the CPU time of each process.
type sample struct {
	*workload.Result
	cpu map[string]time.Duration
}

func (cfg *Config) takeTurn(ctx context.Context, c *contestant, heats []*heat, round int) (err error) {
	heats = slices.DeleteFunc(slices.Clone(heats), func(h *heat) bool { _, ours := c.variants[h.client]; return !ours })
	if len(heats) == 0 {
		return nil
	}
	s, err := c.start(ctx, cfg.Site)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	data := workload.NewDataset(&workload.Config{Keys: cfg.Keys, ValueBytes: cfg.ValueBytes, Seed: cfg.Seed})
	if err := s.Load(ctx, data); err != nil {
		return err
	}
	if err := systems.Warm(ctx, data, s.Caches...); err != nil {
		return err
	}
	for _, h := range heats {
		store, mix := s.Store, h.mix
		if variant := c.variants[h.client]; variant != "" {
			if store, err = s.Variants[variant](); err != nil {
				return err
			}
		}
		mix.Seed, mix.NoSession = cfg.Seed+uint64(round), mix.NoSession || s.NoSession
		measured, err := cfg.measure(ctx, s, data, mix, slices.Repeat([]workload.Store{store}, h.clients))
		if err != nil {
			return fmt.Errorf("%s on %s: %w", h.name, h.client, err)
		}
		fmt.Fprintf(cfg.Progress, "round %d  %-9s %-25s %8.0f txn/s\n", round+1, h.name, h.client, measured.PerSecond())
		h.samples = append(h.samples, measured)
	}
	return nil
}

func (cfg *Config) measure(ctx context.Context, s *systems.System, data *workload.Dataset, mix workload.Mix, stores []workload.Store) (sample, error) {
	if err := s.Rest(); err != nil {
		return sample{}, err
	}
	pids := maps.Clone(s.PIDs)
	pids["driver"] = os.Getpid()
	crowd := workload.Gather(ctx, data, mix, stores)
	crowd.Wait(cfg.Warmup)
	before, beforeErr := systems.CPU(pids)
	crowd.Measure()
	crowd.Wait(cfg.Duration)
	result, err := crowd.Stop()
	used, usedErr := systems.CPU(pids)
	for process := range used {
		used[process] -= before[process]
	}
	return sample{result, used}, errors.Join(err, beforeErr, usedErr)
}
