// Package systems starts each store under comparison as processes on loopback, and
// presents it as a workload.Store. It reads /proc, so it needs Linux.
package systems

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// MaxValueBytes is the largest value that every system is set up for.
const MaxValueBytes = 8192

const startTimeout = time.Minute

// The variants of clients.
const (
	// Linearizable reads see every acknowledged write.
	Linearizable = "linearizable"
	// Cached reads go through a cache of cacheBytes in the client's memory.
	Cached = "cached"
	// CachedGet is Cached with new memory for each value.
	CachedGet = "cached, Get"
	GoRedis   = "go-redis"
	// ReadOnly connections to a Redis port read from the node's own snapshot.
	ReadOnly = "READONLY"
	// OnePort and EveryPort have a Redis client for each vnode. They all connect to the
	// first vnode, or each to its own.
	OnePort, EveryPort = "one port", "every port"

	cacheBytes = 512 << 20
)

// Site is where systems run: Bin holds their programs, and Dir gets their files.
type Site struct {
	Bin, Dir string
	released bool
}

// Release returns the site whose programs and client library are those of a released commit.
func (site Site) Release() Site {
	site.Bin, site.released = filepath.Join(site.Bin, "release"), true
	return site
}

// System is a running store.
type System struct {
	// Store is its usual client, and Variants make others by name.
	Store    workload.Store
	Variants map[string]func() (workload.Store, error)
	// Counters make, by variant, the connections over which clients share a counter.
	Counters map[string]func() ([]workload.Counter, error)
	// Caches has a client of each server that caches what is read through it.
	Caches []workload.Store
	// NoSession says that a client may miss an update that another has had acknowledged.
	NoSession bool
	// PIDs has its processes by name.
	PIDs map[string]int
	// RedisAddr is where it speaks the Redis protocol, if it does.
	RedisAddr string
	// KillLeader, if set, ends the leader with SIGKILL. The function that it returns starts
	// that process again, and waits until it serves.
	KillLeader func(context.Context) (restart func() error, err error)

	dir     string
	host    string
	closers []func() error
}

func (site Site) newSystem(name string) (*System, error) {
	dir, err := os.MkdirTemp(site.Dir, name+"-")
	s := &System{PIDs: map[string]int{}, dir: dir, host: local.Loopback()}
	s.closers = append(s.closers, func() error { return os.RemoveAll(dir) })
	return s, err
}

func ready(store workload.Store) func() (workload.Store, error) {
	return func() (workload.Store, error) { return store, nil }
}

// started finishes a start, and undoes it after an error.
func (s *System) started(err error) (*System, error) {
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close stops the system and removes its files.
func (s *System) Close() (err error) {
	for _, undo := range slices.Backward(s.closers) {
		err = errors.Join(err, undo())
	}
	s.closers = nil
	return err
}

func (s *System) launch(name string, argv ...string) error {
	p, err := proc.Launch(argv, nil, filepath.Join(s.dir, name+".log"))
	if err == nil {
		s.PIDs[name], s.closers = p.PID(), append(s.closers, p.Kill)
	}
	return err
}

// freeAddrs returns n different addresses at which nothing listens.
func (s *System) freeAddrs(n int) (addrs []string, err error) {
	for range n {
		listener, listenErr := net.Listen("tcp", s.host+":0")
		if listenErr != nil {
			return nil, listenErr
		}
		defer func() { err = errors.Join(err, listener.Close()) }()
		addrs = append(addrs, listener.Addr().String())
	}
	return addrs, nil
}

// await repeats try until a system that is starting lets it succeed.
func await(ctx context.Context, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		if err := try(ctx); err == nil || ctx.Err() != nil {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// Load writes every key of data.
func (s *System) Load(ctx context.Context, data *workload.Dataset) error {
	return inBatches(data, func(first int, keys []string) error {
		values := make([][]byte, len(keys))
		for i := range values {
			values[i] = data.AppendValue(nil, first+i, 0)
		}
		return s.Store.Put(ctx, keys, values)
	})
}

// inBatches calls do, concurrently, with runs of keys.
func inBatches(data *workload.Dataset, do func(first int, keys []string) error) error {
	const batchKeys = 128 // the most that etcd takes in a transaction
	errs := make([]error, 8)
	var working sync.WaitGroup
	for w := range errs {
		working.Go(func() {
			for first := w * batchKeys; first < data.Len() && errs[w] == nil; first += len(errs) * batchKeys {
				keys := make([]string, min(batchKeys, data.Len()-first))
				for i := range keys {
					keys[i] = data.Key(first + i)
				}
				errs[w] = do(first, keys)
			}
		})
	}
	working.Wait()
	return errors.Join(errs...)
}

// Usage is what a process has used.
type Usage struct {
	CPU           time.Duration
	ResidentBytes int
}

// UsageOf returns the usage of a process.
func UsageOf(pid int) (Usage, error) {
	p, err := procfs.NewProc(pid)
	if err != nil {
		return Usage{}, fmt.Errorf("reading the usage of a process: %w", err)
	}
	stat, err := p.Stat()
	return Usage{time.Duration(stat.CPUTime() * float64(time.Second)), stat.ResidentMemory()}, err
}

// CPU returns the time that each of some processes has used.
func CPU(pids map[string]int) (map[string]time.Duration, error) {
	used := map[string]time.Duration{}
	for name, pid := range pids {
		usage, err := UsageOf(pid)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		used[name] = usage.CPU
	}
	return used, nil
}

// Rest waits, for a while at most, until the system has finished its background work,
// so that one measurement does not pay for the last.
func (s *System) Rest() error {
	const look, busy, patience = 200 * time.Millisecond, 50 * time.Millisecond, 20 * time.Second
	var before time.Duration
	for began := time.Now(); time.Since(began) < patience; time.Sleep(look) {
		used, err := CPU(s.PIDs)
		var total time.Duration
		for _, d := range used {
			total += d
		}
		if err != nil || before > 0 && total-before <= busy {
			return err
		}
		before = max(total, 1)
	}
	return nil
}
