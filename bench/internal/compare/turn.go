package compare

import (
	"context"
	"errors"
	"maps"
	"os"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// turn is one system's part in a round, from its start to its stop.
type turn struct {
	*systems.System
	cfg  *Config
	seed uint64
	// data is nil until a trial needs it.
	data   *workload.Dataset
	warmed bool
}

// sample is one measurement, with the CPU time of each process.
type sample struct {
	*workload.Result
	cpu map[string]time.Duration
}

// driver is the name under which the clients' CPU time is reported.
const driver = "driver"

// load writes the keys, unless that has been done.
func (t *turn) load(ctx context.Context) error {
	if t.data != nil {
		return nil
	}
	t.data = workload.NewDataset(&workload.Config{Keys: t.cfg.Keys, ValueBytes: t.cfg.ValueBytes, Seed: t.cfg.Seed})
	return t.Load(ctx, t.data)
}

// warm writes the keys and fills the caches, unless that has been done.
func (t *turn) warm(ctx context.Context) error {
	if err := t.load(ctx); err != nil || t.warmed {
		return err
	}
	t.warmed = true
	return systems.Warm(ctx, t.data, t.Caches...)
}

// watch lets a crowd warm up, measures it, and stops it.
func (t *turn) watch(crowd *workload.Crowd, warmup, duration time.Duration) (sample, error) {
	crowd.Wait(warmup)
	return t.charge(func() (*workload.Result, error) {
		crowd.Measure()
		crowd.Wait(duration)
		return crowd.Stop()
	})
}

// charge adds to a result the CPU time that the system and this process spent on it.
func (t *turn) charge(work func() (*workload.Result, error)) (sample, error) {
	pids := maps.Clone(t.PIDs)
	pids[driver] = os.Getpid()
	before, beforeErr := systems.CPU(pids)
	result, err := work()
	used, usedErr := systems.CPU(pids)
	for process := range used {
		used[process] -= before[process]
	}
	return sample{result, used}, errors.Join(err, beforeErr, usedErr)
}
