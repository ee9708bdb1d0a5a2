// Package embedded runs a real RAM-DUR cluster inside one process, for tests.
//
// The nodes are the servers' own code, on loopback sockets and real files. They
// are named core1…, vnode1… and cache1….
package embedded

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/server/core"
)

// Config describes a cluster. The zero value is a single core.
type Config struct {
	// Cores is the number of cores; 0 means 1.
	Cores int
	// Vnodes is the number of vnodes that own partitions.
	Vnodes int
	// History is how long a transaction may last; 0 means 30 seconds.
	History time.Duration
	// Logger receives the nodes' logs; nil discards them.
	Logger *slog.Logger
}

// Cluster is a running cluster. It is safe for concurrent use.
type Cluster struct {
	nodes *local.Cluster
	dir   string

	// closing is held for reading while a node starts, so that Close misses none.
	closing sync.RWMutex
	// ctx ends at Close.
	ctx    context.Context
	cancel context.CancelFunc
}

var errClosed = fmt.Errorf("the embedded cluster is %w", client.ErrClosed)

// Start starts a cluster in a new temporary directory, and returns once all of it
// serves. ctx governs only the start.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	if cfg.Cores < 0 || cfg.Cores > cluster.MaxCores || cfg.Vnodes < 0 {
		return nil, fmt.Errorf("cannot start %d cores and %d vnodes; a cluster has 1 to %d cores", cfg.Cores, cfg.Vnodes, cluster.MaxCores)
	}
	dir, err := os.MkdirTemp("", "ramdur-")
	if err != nil {
		return nil, err
	}
	settings := cluster.DefaultSettings()
	settings.History = cmp.Or(cfg.History, settings.History)
	nodes, err := local.Start(ctx, local.Config{
		Dir: dir, Cores: max(cfg.Cores, 1), Vnodes: cfg.Vnodes, Logger: cfg.Logger,
		Core: func(c *core.Config) { c.Settings = &settings },
	})
	if err != nil {
		return nil, errors.Join(err, ctx.Err(), os.RemoveAll(dir))
	}
	c := &Cluster{nodes: nodes, dir: dir}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c, nil
}

// Close stops every node and removes the data.
func (c *Cluster) Close() error {
	c.cancel()
	c.closing.Lock()
	defer c.closing.Unlock()
	return errors.Join(c.nodes.Close(), os.RemoveAll(c.dir))
}

// whileOpen runs work unless the cluster is closed. Close ends work's context,
// and waits for it.
func whileOpen[T any](ctx context.Context, c *Cluster, work func(context.Context) (T, error)) (result T, err error) {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if c.ctx.Err() != nil {
		return result, errClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	return work(ctx)
}

// Dial returns a new client of the cluster, which the caller closes.
func (c *Cluster) Dial(ctx context.Context, opts ...client.Option) (*client.DB, error) {
	return whileOpen(ctx, c, func(ctx context.Context) (*client.DB, error) { return client.Dial(ctx, c.Addrs(), opts...) })
}

// Addrs returns the addresses of the running nodes.
func (c *Cluster) Addrs() []string { return c.nodes.Addrs() }

// Addr returns a node's address, or "" if there is no such node.
func (c *Cluster) Addr(name string) string { return c.nodes.Addr(name) }

// Leader returns the name of the leading core, waiting for one until ctx ends.
func (c *Cluster) Leader(ctx context.Context) (string, error) {
	return whileOpen(ctx, c, c.nodes.Leader)
}

// AddVnode adds a vnode that owns partitions, and returns its name once it has them.
func (c *Cluster) AddVnode(ctx context.Context) (string, error) {
	return whileOpen(ctx, c, func(ctx context.Context) (string, error) { return c.nodes.Add(ctx, cluster.RoleVnode) })
}

// AddCacheVnode adds a cache-only vnode, and returns its name once it serves.
func (c *Cluster) AddCacheVnode(ctx context.Context) (string, error) {
	return whileOpen(ctx, c, func(ctx context.Context) (string, error) { return c.nodes.Add(ctx, cluster.RoleCache) })
}

// Stop stops a node as SIGTERM would.
func (c *Cluster) Stop(name string) error { return c.nodes.Stop(name) }

// Kill stops a node without warning, as a crash would.
func (c *Cluster) Kill(name string) error { return c.nodes.Kill(name) }

// Restart starts a stopped node again, at its old address. It does not wait for
// the node to catch up. A vnode needs a running core to start.
func (c *Cluster) Restart(ctx context.Context, name string) error {
	_, err := whileOpen(ctx, c, func(ctx context.Context) (string, error) { return name, c.nodes.Start(ctx, name) })
	return err
}
