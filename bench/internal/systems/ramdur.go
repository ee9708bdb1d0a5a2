package systems

import (
	"context"
	"errors"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// RAMDUR is a running cluster.
type RAMDUR struct {
	*System
	Cluster *proc.Cluster
}

// RAMDUR starts three cores and some vnodes, with default settings but for vnodeFlags.
func (site Site) RAMDUR(ctx context.Context, vnodes int, vnodeFlags ...string) (*RAMDUR, error) {
	s, err := site.newSystem("ramdur")
	if err != nil {
		return nil, err
	}
	r := &RAMDUR{System: s}
	starting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	r.Cluster, err = proc.Start(starting, proc.Config{Bin: site.Bin, Dir: s.dir, Cores: 3, Vnodes: vnodes, Ports: true, Prepare: func(spec *proc.Spec) error {
		if spec.Role != cluster.RoleCore {
			spec.Flags = vnodeFlags
		}
		return nil
	}})
	if err == nil {
		s.closers = append(s.closers, r.Cluster.Close)
		for _, spec := range r.Cluster.Running() {
			s.PIDs[spec.Name] = r.Cluster.Process(spec.Name).PID()
		}
		s.Store, err = r.Dial(ctx, r.Cluster.Addrs())
	}
	if err == nil {
		s.Caches, err = r.Pinned(ctx, cluster.RoleVnode)
	}
	s.Variants = map[string]func() (workload.Store, error){
		Cached: func() (workload.Store, error) {
			return r.Dial(ctx, r.Cluster.Addrs(), client.WithNearCache(cacheBytes))
		},
		CachedGet: func() (workload.Store, error) {
			store, err := r.Dial(ctx, r.Cluster.Addrs(), client.WithNearCache(cacheBytes))
			store.Allocate = true
			return store, err
		},
		Linearizable: func() (workload.Store, error) {
			store, err := r.Dial(ctx, r.Cluster.Addrs())
			store.Options = []client.TxOption{client.Strict()}
			return store, err
		},
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return r, nil
}

// Dial returns another client, which is closed with the system.
func (r *RAMDUR) Dial(ctx context.Context, addrs []string, opts ...client.Option) (workload.Library, error) {
	db, err := client.Dial(ctx, addrs, opts...)
	if err == nil {
		r.closers = append(r.closers, db.Close)
	}
	return workload.Library{DB: db}, err
}

// Pinned returns a client for each node of a role.
func (r *RAMDUR) Pinned(ctx context.Context, role cluster.Role) (stores []workload.Store, err error) {
	for _, spec := range r.Cluster.Running() {
		if spec.Role == role {
			store, err := r.Dial(ctx, []string{spec.Addr}, client.WithDirect())
			if err != nil {
				return nil, err
			}
			stores = append(stores, store)
		}
	}
	return stores, nil
}

// Warm reads every key through each of stores.
func Warm(ctx context.Context, data *workload.Dataset, stores ...workload.Store) (err error) {
	for i := 0; i < len(stores) && err == nil; i++ {
		err = inBatches(data, func(_ int, keys []string) error {
			return stores[i].Read(ctx, keys, true, func(int, []byte) error { return nil })
		})
	}
	return err
}
