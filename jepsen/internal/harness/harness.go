// Package harness conducts a run: it starts a cluster, drives workloads under
// faults, heals, requires progress, verifies the replicas and checks the histories.
//
// Invariant: a run is valid only if every one of those steps was completed. What
// was recorded is checked and kept even if one was not.
package harness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/network"
	"github.com/ramdur/ramdur/jepsen/internal/report"
	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// patience bounds each wait for a cluster that has no fault.
const patience = time.Minute

type run struct {
	Config
	plan
	log    io.Writer
	origin time.Time
	meter  *workload.Meter
	bed    *testbed.Bed
	loads  []workload.Workload // one for each of plan.workloads
	pool   *pool

	result   report.Run
	progress verdict.Check
}

// Run carries out a run, tells log how it goes, and leaves the results in cfg.Out.
// If ctx ends early, what has been recorded is still checked.
func Run(ctx context.Context, cfg Config, log io.Writer) (v verdict.Verdict, err error) {
	r := &run{Config: cfg, log: log, progress: verdict.Check{Name: "progress", Summary: "the healed cluster was not shown to work"}}
	if r.plan, err = cfg.plan(); err != nil {
		return v, err
	}
	if leftOut, err := r.suitServers(&cfg); err != nil {
		return v, err
	} else if leftOut {
		fmt.Fprintln(log, "leaving out the fault clock: the servers in --bin have no movable clock")
	}
	links := network.New()
	if cfg.Namespaces {
		if links, err = network.NewNamespaced(); err != nil {
			return v, err
		}
	}
	defer func() { err = errors.Join(err, links.Close()) }()
	if err := r.start(ctx, links); err != nil {
		return v, fmt.Errorf("starting the cluster: %w", err)
	}
	err = r.exercise(ctx)
	if r.bed.Close(); err != nil {
		return v, err
	}
	return r.judge()
}

func (r *run) start(ctx context.Context, links *network.Network) (err error) {
	r.origin = time.Now()
	r.meter = workload.NewMeter(r.origin, max(250*time.Millisecond, (r.Duration/400).Round(time.Second)))
	cfg := testbed.Config{
		Bin: r.Bin, Dir: filepath.Join(r.Out, "nodes"), Cores: r.Cores, Vnodes: r.Vnodes, Caches: r.Caches,
		CoreFlags: r.CoreFlags, VnodeFlags: r.VnodeFlags, Network: links, Origin: r.origin,
	}
	if r.tiny {
		cfg.CoreFlags, cfg.VnodeFlags = slices.Concat(tinyCoreFlags, r.CoreFlags), slices.Concat(tinyVnodeFlags, r.VnodeFlags)
	}
	for _, kind := range r.workloads {
		r.loads = append(r.loads, kind.New(r.origin))
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r.bed, err = testbed.Start(ctx, cfg)
	return err
}

// exercise is the part of the run that needs the cluster.
func (r *run) exercise(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-r.bed.Crashed():
			cancel(errors.New("a node died"))
		case <-ctx.Done():
		}
	}()
	r.pool = newPool(r)
	defer r.pool.close()
	if err := r.prepare(ctx); err != nil {
		return fmt.Errorf("preparing the workloads: %w", errors.Join(err, context.Cause(ctx)))
	}
	if err := r.strike(ctx); err != nil {
		return err
	}
	fmt.Fprintf(r.log, "%7.1fs faults ended, after %d transactions\n", r.meter.Now().Seconds(), r.meter.Total())
	// After a fault that was not undone, the cluster owes no progress.
	if r.progress.Verdict() == verdict.Valid && r.requireProgress(ctx) {
		// First the caches as the faults left them, before the final reads change them.
		r.result.Checks = append(r.result.Checks, r.verify(ctx))
		r.finish(ctx)
		r.bed.StopAll()
	}
	if ctx.Err() != nil {
		r.progress.Doubt("the run was cut short: %v", context.Cause(ctx))
	}
	return nil
}

func (r *run) prepare(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	for _, load := range r.loads {
		if preparer, ok := load.(workload.Preparer); ok {
			if err := r.pool.withClient(ctx, r.bed.Addrs(), false, func(c *workload.Client) error { return preparer.Prepare(ctx, c) }); err != nil {
				return err
			}
		}
	}
	return r.bed.Settle(ctx)
}

// strike runs the clients and the faults, and returns with all faults undone.
func (r *run) strike(ctx context.Context) error {
	before, err := r.bed.Events()
	if err != nil {
		return err
	}
	r.result.Began = r.meter.Now()
	fmt.Fprintf(r.log, "%7.1fs seed %d: %d clients for %v\n", r.result.Began.Seconds(), r.Seed, r.Clients, r.Duration)
	striking, cancel := context.WithTimeout(ctx, r.Duration)
	defer cancel()
	working, stopWork := context.WithCancel(ctx)
	var clients sync.WaitGroup
	clients.Go(func() { r.pool.work(working) })
	r.result.Faults, err = nemesis.Run(striking, nemesis.Config{
		Bed: r.bed, Faults: r.faults, Seed: r.Seed, Duration: r.Duration, Origin: r.origin,
		Report: func(event nemesis.Event) { fmt.Fprintln(r.log, event) },
	})
	stopWork()
	r.result.Ended = r.meter.Now()
	clients.Wait()
	if errors.Is(err, nemesis.ErrStuck) {
		r.stalled(ctx, err)
	} else if err != nil {
		r.progress.Doubt("a fault went wrong: %v", err)
	}

	if r.result.Events, err = r.bed.Events(); err != nil {
		return err
	}
	for i := range before {
		r.result.Events[i].N -= before[i].N
	}
	r.result.Events = append(r.result.Events, testbed.Count{What: "transactions whose snapshot had been collected", N: r.meter.TooOld(), Scarcity: true})
	return nil
}

// judge checks and writes what was recorded.
func (r *run) judge() (verdict.Verdict, error) {
	fmt.Fprintf(r.log, "%7.1fs checking\n", r.meter.Now().Seconds())
	var checks []verdict.Check
	var err error
	for i, kind := range r.workloads {
		err = errors.Join(err, r.writeFile(kind.Name+".json", r.loads[i].WriteHistory))
		if bound, ok := r.loads[i].(workload.ClockBound); ok {
			bound.ClocksWereWrong(r.wrongClocks())
		}
		check := r.loads[i].Check()
		check.Name = kind.Name
		checks = append(checks, check)
		r.loads[i] = nil
		runtime.GC()
	}
	result := &r.result
	result.Checks = slices.Concat(checks, result.Checks, []verdict.Check{r.meter.Check(), r.bed.Check(), r.progress, r.checkLoad(), r.checkFaults()})
	result.Command, result.Errors = r.Command, r.meter.Errors()
	result.Intervals, result.Width = r.meter.Intervals()
	v := verdict.Of(result.Checks)
	if v == verdict.Valid {
		err = errors.Join(err, r.bed.RemoveData())
	}
	err = errors.Join(err, r.writeFile("report.html", result.WriteHTML), r.writeFile("summary.txt", result.WriteText), result.WriteText(r.log))
	fmt.Fprintf(r.log, "%7.1fs report: %s\n", r.meter.Now().Seconds(), filepath.Join(r.Out, "report.html"))
	return v, err
}

func (r *run) writeFile(name string, write func(io.Writer) error) error {
	file, err := os.Create(filepath.Join(r.Out, name))
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Close())
}

func (r *run) checkLoad() verdict.Check {
	commits := r.meter.Succeeded(workload.Update)
	check := verdict.Check{
		Name:    "load",
		Summary: fmt.Sprintf("%d transactions: %d updates committed, %d reads answered", r.meter.Total(), commits, r.meter.Succeeded(workload.Read)),
	}
	if least := r.MinRate * r.Duration.Seconds(); float64(commits) < least {
		check.Doubt("too little committed: --min-rate asks for %.0f updates", least)
	}
	return check
}

// wrongClocks returns when some core's clock was wrong, or was still thought to be
// by the others.
func (r *run) wrongClocks() (periods []workload.Period) {
	const afterwards = 2 * time.Second
	for _, event := range r.result.Faults {
		if event.Fault == nemesis.Clock {
			periods = append(periods, workload.Period{From: event.Began, Until: event.Ended + afterwards})
		}
	}
	return periods
}

// checkFaults counts Tiny as a fault only where it is the only one, so that it
// cannot stand in for others that all missed.
func (r *run) checkFaults() verdict.Check {
	events := r.result.Faults
	if r.tiny && len(r.faults) == 0 {
		var effects []string
		for _, count := range r.result.Events {
			if count.Scarcity && count.N > 0 {
				effects = append(effects, count.What)
			}
		}
		events = []nemesis.Event{{Fault: Tiny, Effect: strings.Join(effects, ", ")}}
	}
	return nemesis.Check(events)
}
