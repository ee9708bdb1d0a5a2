package compare

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

const largeValue, smallValue = 1024, 16

const memoryGroup = "memory"

var memoryRows = []struct {
	name       string
	valueBytes int
}{{"memory-large", largeValue}, {"memory-small", smallValue}}

// restTime is long enough for a vnode to give back its garbage.
const restTime = 13 * time.Second

// Footprint is the resident memory of a system's vnodes or server: just after the load,
// and restTime later.
type Footprint struct {
	System        string `json:"system"`
	KeyBytes      int    `json:"key_bytes"`
	ValueBytes    int    `json:"value_bytes"`
	Keys          int    `json:"keys"`
	LoadedBytes   int    `json:"resident_bytes_after_load"`
	ResidentBytes int    `json:"resident_bytes"`
}

func (f *Footprint) perKey(bytes int) float64 { return float64(bytes) / float64(f.Keys) }
func (f *Footprint) perPayload(bytes int) float64 {
	return f.perKey(bytes) / float64(f.KeyBytes+f.ValueBytes)
}

// footprints returns those that are to be measured.
func (cfg *Config) footprints() (all []Footprint) {
	for _, r := range memoryRows {
		for _, name := range []string{ramdur, release, redis} {
			if cfg.wants(r.name) && cfg.enters(name) {
				all = append(all, Footprint{System: name, ValueBytes: r.valueBytes, Keys: cfg.MemoryKeys})
			}
		}
	}
	return all
}

// measureMemory fills in footprints. Each system rests while the next ones load, which
// saves time and leaves its resident size as it is.
func (cfg *Config) measureMemory(ctx context.Context, all []Footprint) error {
	errs := make([]error, len(all))
	var resting sync.WaitGroup
	for i := range all {
		f := &all[i]
		s, pids, err := cfg.fill(ctx, f)
		if err != nil {
			errs[i] = fmt.Errorf("memory of %s: %w", f.System, err)
			break
		}
		fmt.Fprintf(cfg.Progress, "memory, %d-byte values  %-8s %.0f bytes per key after the load\n", f.ValueBytes, f.System, f.perKey(f.LoadedBytes))
		resting.Go(func() {
			select {
			case <-ctx.Done():
			case <-time.After(restTime):
			}
			f.ResidentBytes, err = residentBytes(pids)
			errs[i] = errors.Join(ctx.Err(), err, s.Close())
		})
	}
	resting.Wait()
	return errors.Join(errs...)
}

// fill starts f's system, loads it and weighs it. It returns the processes that hold the data.
func (cfg *Config) fill(ctx context.Context, f *Footprint) (s *systems.System, pids []int, err error) {
	data := workload.NewDataset(&workload.Config{Keys: f.Keys, ValueBytes: f.ValueBytes, Seed: cfg.Seed})
	f.KeyBytes = len(data.Key(0))
	site, fill := cfg.Site, fillVnodes
	switch f.System {
	case release:
		site = site.Release()
	case redis:
		fill = fillRedis
	}
	if s, pids, err = fill(ctx, site, data); err == nil {
		f.LoadedBytes, err = residentBytes(pids)
	}
	if err != nil && s != nil {
		err = errors.Join(err, s.Close())
	}
	return s, pids, err
}

func residentBytes(pids []int) (sum int, err error) {
	for _, pid := range pids {
		usage, err := systems.UsageOf(pid)
		if err != nil {
			return 0, err
		}
		sum += usage.ResidentBytes
	}
	return sum, nil
}

// fillVnodes returns a system that it has started even with an error, as fillRedis does.
func fillVnodes(ctx context.Context, site systems.Site, data *workload.Dataset) (_ *systems.System, pids []int, _ error) {
	r, err := site.RAMDUR(ctx, vnodes)
	if err != nil {
		return nil, nil, err
	}
	if err := errors.Join(r.Load(ctx, data), r.Rest()); err != nil {
		return r.System, nil, err
	}
	status, err := r.Cluster.Admin().Status(ctx)
	if err != nil {
		return r.System, nil, err
	}
	held := 0
	for _, node := range status.Nodes {
		if node.Role == cluster.RoleVnode {
			held, pids = held+int(node.OwnedKeys+node.CachedKeys), append(pids, r.PIDs[node.Name])
		}
	}
	if held != data.Len() {
		err = fmt.Errorf("the vnodes hold %d of %d keys", held, data.Len())
	}
	return r.System, pids, err
}

func fillRedis(ctx context.Context, site systems.Site, data *workload.Dataset) (*systems.System, []int, error) {
	s, err := site.Redis(ctx, systems.Volatile)
	if err != nil {
		return nil, nil, err
	}
	return s, []int{s.PIDs["redis"]}, errors.Join(s.Load(ctx, data), s.Rest())
}
