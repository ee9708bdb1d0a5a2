package compare

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

const largeValue, smallValue = 1024, 16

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

func (f *Footprint) weigh(pids ...int) error {
	for i, sum := range []*int{&f.LoadedBytes, &f.ResidentBytes} {
		time.Sleep(time.Duration(i) * restTime)
		for _, pid := range pids {
			usage, err := systems.UsageOf(pid)
			if err != nil {
				return err
			}
			*sum += usage.ResidentBytes
		}
	}
	return nil
}

func measureMemory(ctx context.Context, cfg *Config) (all []Footprint, err error) {
	for _, size := range []int{largeValue, smallValue} {
		for _, name := range []string{ramdur, redis} {
			data := workload.NewDataset(&workload.Config{Keys: cfg.MemoryKeys, ValueBytes: size, Seed: cfg.Seed})
			f, fill := Footprint{System: name, KeyBytes: len(data.Key(0)), ValueBytes: size}, fillVnodes
			if name == redis {
				fill = fillRedis
			}
			if err := fill(ctx, cfg.Site, data, &f); err != nil {
				return nil, fmt.Errorf("memory of %s: %w", name, err)
			}
			fmt.Fprintf(cfg.Progress, "memory, %d-byte values  %-8s %.0f bytes per key\n", size, name, f.perKey(f.ResidentBytes))
			if all = append(all, f); cfg.Quick {
				return all, nil
			}
		}
	}
	return all, nil
}

func fillVnodes(ctx context.Context, site systems.Site, data *workload.Dataset, f *Footprint) (err error) {
	r, err := site.RAMDUR(ctx, 3)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := errors.Join(r.Load(ctx, data), r.Rest()); err != nil {
		return err
	}
	status, err := r.Cluster.Admin().Status(ctx)
	if err != nil {
		return err
	}
	var pids []int
	for _, node := range status.Nodes {
		if node.Role == cluster.RoleVnode {
			f.Keys, pids = f.Keys+int(node.OwnedKeys+node.CachedKeys), append(pids, r.PIDs[node.Name])
		}
	}
	if f.Keys != data.Len() {
		return fmt.Errorf("the vnodes hold %d of %d keys", f.Keys, data.Len())
	}
	return f.weigh(pids...)
}

func fillRedis(ctx context.Context, site systems.Site, data *workload.Dataset, f *Footprint) error {
	s, err := site.Redis(ctx, false)
	if err != nil {
		return err
	}
	f.Keys = data.Len()
	return errors.Join(s.Load(ctx, data), s.Rest(), f.weigh(s.PIDs["redis"]), s.Close())
}
