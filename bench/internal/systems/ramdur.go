package systems

import (
	"context"
	"errors"
	"slices"

	"github.com/ramdur/ramdur/bench/internal/released"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// RAMDUR is a running cluster.
type RAMDUR struct {
	*System
	Cluster *proc.Cluster

	released bool
}

// counterDBs is how many DBs share a counter, as that many processes would.
const counterDBs = 6

// RAMDUR starts three cores and some vnodes, with default settings but for vnodeFlags.
func (site Site) RAMDUR(ctx context.Context, vnodes int, vnodeFlags ...string) (*RAMDUR, error) {
	s, err := site.newSystem("ramdur")
	if err != nil {
		return nil, err
	}
	r := &RAMDUR{System: s, released: site.released}
	s.KillLeader = r.killLeader
	starting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	r.Cluster, err = proc.Start(starting, proc.Config{Bin: site.Bin, Dir: s.dir, Cores: 3, Vnodes: vnodes, Ports: true, Prepare: func(spec *proc.Spec) error {
		if spec.Role != cluster.RoleCore {
			spec.Flags = vnodeFlags
		}
		return nil
	}})
	var ports []string
	if err == nil {
		s.closers = append(s.closers, r.Cluster.Close)
		for _, spec := range r.Cluster.Running() {
			s.PIDs[spec.Name] = r.Cluster.Process(spec.Name).PID()
			if spec.Role == cluster.RoleVnode {
				ports = append(ports, spec.RedisAddr())
				s.RedisAddr = ports[0]
			}
		}
		s.Store, err = r.dialUsual(ctx, r.Cluster.Addrs(), false)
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
	s.Counters = map[string]func() ([]workload.Counter, error){
		"":        func() ([]workload.Counter, error) { return r.dialCounters(ctx) },
		OnePort:   func() ([]workload.Counter, error) { return s.dialPorts(slices.Repeat(ports[:1], len(ports))) },
		EveryPort: func() ([]workload.Counter, error) { return s.dialPorts(ports) },
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return r, nil
}

// Dial returns another client of the checkout's library, which is closed with the system.
func (r *RAMDUR) Dial(ctx context.Context, addrs []string, opts ...client.Option) (workload.Library, error) {
	db, err := client.Dial(ctx, addrs, opts...)
	if err == nil {
		r.closers = append(r.closers, db.Close)
	}
	return workload.Library{DB: db}, err
}

// library is a client of the checkout's library or the release's, which are different types.
type library interface {
	workload.Store
	workload.Counter
}

// dialUsual returns a client of the library that belongs with the servers.
func (r *RAMDUR) dialUsual(ctx context.Context, addrs []string, direct bool) (library, error) {
	switch {
	case r.released:
		l, err := released.Dial(ctx, addrs, direct)
		if err == nil {
			r.closers = append(r.closers, l.DB.Close)
		}
		return l, err
	case direct:
		return r.Dial(ctx, addrs, client.WithDirect())
	}
	return r.Dial(ctx, addrs)
}

func (r *RAMDUR) dialCounters(ctx context.Context) (counters []workload.Counter, err error) {
	for range counterDBs {
		l, err := r.dialUsual(ctx, r.Cluster.Addrs(), false)
		if err != nil {
			return nil, err
		}
		counters = append(counters, l)
	}
	return counters, nil
}

func (r *RAMDUR) killLeader(ctx context.Context) (restart func() error, err error) {
	finding, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	name, err := r.Cluster.Leader(finding)
	if err != nil {
		return nil, err
	}
	return func() error {
		if err := r.Cluster.Start(name); err != nil {
			return err
		}
		r.PIDs[name] = r.Cluster.Process(name).PID()
		starting, cancel := context.WithTimeout(ctx, startTimeout)
		defer cancel()
		return r.Cluster.Settle(starting)
	}, r.Cluster.Kill(name)
}

// Pinned returns a client for each node of a role.
func (r *RAMDUR) Pinned(ctx context.Context, role cluster.Role) (stores []workload.Store, err error) {
	for _, spec := range r.Cluster.Running() {
		if spec.Role == role {
			store, err := r.dialUsual(ctx, []string{spec.Addr}, true)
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
