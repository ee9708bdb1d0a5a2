// Package compare runs the same seeded workloads on RAM-DUR, a release of it, etcd and
// Redis, by turns, and reports medians and their ratios.
package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Config describes a comparison.
type Config struct {
	Site             systems.Site
	Keys, MemoryKeys int
	ValueBytes       int
	Rounds           int
	Warmup, Duration time.Duration
	Seed             uint64
	// Quick leaves out what the main targets do not need. Rows and Systems, if set, leave out
	// all but the rows and groups of rows named, and the systems whose names start so.
	Quick         bool
	Rows, Systems []string
	// Release is the commit that Site.Release runs, if there is one.
	Release string
	// Progress is told of each measurement.
	Progress io.Writer
}

// PortRows is the group of the rows that go through the Redis port.
const PortRows = "port"

// Rows returns the names of the rows and their groups.
func Rows() (names []string) {
	for _, r := range rows(1) {
		names = append(names, r.name)
	}
	for _, r := range memoryRows {
		names = append(names, r.name)
	}
	return append(names, PortRows, memoryGroup)
}

func (cfg *Config) wants(row string) bool {
	if group, _, _ := strings.Cut(row, "-"); (group == PortRows || group == memoryGroup) && slices.Contains(cfg.Rows, group) {
		return true
	}
	return len(cfg.Rows) == 0 || slices.Contains(cfg.Rows, row)
}

func (cfg *Config) enters(system string) bool {
	if strings.HasPrefix(system, release) && cfg.Release == "" {
		return false
	}
	return len(cfg.Systems) == 0 || kv.HasAnyPrefix(system, cfg.Systems)
}

// check refuses a filter that can match nothing.
func (cfg *Config) check() error {
	for _, name := range cfg.Rows {
		if !slices.Contains(Rows(), name) {
			return fmt.Errorf("there is no row %q; there are %s", name, strings.Join(Rows(), ", "))
		}
	}
	var known []string
	for _, c := range contestants {
		known = slices.AppendSeq(known, maps.Keys(c.variants))
	}
	for _, prefix := range cfg.Systems {
		switch {
		case !slices.ContainsFunc(known, func(name string) bool { return strings.HasPrefix(name, prefix) }):
			return fmt.Errorf("there is no system %q; there are %s, %s, %s, %s and %s", prefix, ramdur, release, etcd, redis, bare)
		case prefix == release && cfg.Release == "":
			return errors.New("the system release needs --release COMMIT")
		}
	}
	return nil
}

// heat is one workload through one client of a system.
type heat struct {
	row
	client  string
	samples []sample
}

func (h *heat) killsLeader() bool {
	_, kills := h.trial.(failover)
	return kills
}

func (cfg *Config) heats() (heats []*heat) {
	for _, r := range rows(cfg.Keys) {
		for i, name := range slices.Concat(r.quick, r.rest) {
			if cfg.wants(r.name) && cfg.enters(name) && (!cfg.Quick || i < len(r.quick)) {
				heats = append(heats, &heat{row: r, client: name})
			}
		}
	}
	return heats
}

// Run carries out the comparison. Each round starts every system afresh, and only one
// runs at a time. Memory is measured once, after the rounds.
func Run(ctx context.Context, cfg *Config) (report *Report, err error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	heats, footprints := cfg.heats(), cfg.footprints()
	if len(heats)+len(footprints) == 0 {
		return nil, errors.New("none of those systems runs any of those rows")
	}
	for round := range cfg.Rounds {
		for i := range contestants {
			if err := cfg.takeTurn(ctx, &contestants[(i+round)%len(contestants)], heats, round); err != nil {
				return nil, err
			}
		}
	}
	report = &Report{Release: cfg.Release, Memory: footprints}
	for _, h := range heats {
		if h.killsLeader() {
			report.Pauses = append(report.Pauses, summarizePauses(h.client, h.samples))
		} else {
			report.Cells = append(report.Cells, summarize(h.name, h.client, h.samples))
		}
	}
	return report, cfg.measureMemory(ctx, report.Memory)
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
	t := &turn{System: s, cfg: cfg, seed: cfg.Seed + uint64(round)}
	for _, h := range heats {
		times := 1
		if h.killsLeader() {
			times = killsPerRound
		}
		for range times {
			measured, err := h.trial.measure(ctx, t, c.variants[h.client])
			if err != nil {
				return fmt.Errorf("%s on %s: %w", h.name, h.client, err)
			}
			value, unit := measured.PerSecond(), "txn/s"
			if h.killsLeader() {
				value, unit = measured.pauseMillis(), "ms"
			}
			fmt.Fprintf(cfg.Progress, "round %d  %-13s %-25s %8.0f %s\n", round+1, h.name, h.client, value, unit)
			h.samples = append(h.samples, measured)
		}
	}
	return nil
}
