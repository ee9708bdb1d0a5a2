// Package local runs a real cluster inside one process, with every setting of the
// servers within reach. Package embedded is its public face.
package local

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/vnode"
)

// Config describes a cluster.
type Config struct {
	// Dir holds one data directory for each core.
	Dir           string
	Cores, Vnodes int
	Logger        *slog.Logger
	// Gate, if set, secures every node.
	Gate *security.Gate
	// Core and Vnode, if set, adjust a node's configuration before each start.
	Core  func(*core.Config)
	Vnode func(*vnode.Config)
}

// Server is a running core or vnode.
type Server interface {
	Addr() string
	Service() *service.Service
	Failed() <-chan struct{}
	Stop() error
	Kill() error
}

// Cluster is a set of nodes named core1…, vnode1… and cache1…. It is safe for
// concurrent use.
type Cluster struct {
	cfg  Config
	host string

	mu     sync.Mutex
	nodes  map[string]*node
	counts map[cluster.Role]int
}

type node struct {
	role   cluster.Role
	addr   string // "" until its first start
	server Server // nil while it is stopped
}

// Start starts a cluster, and returns once all of it serves.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	c := &Cluster{cfg: cfg, host: Loopback(), nodes: map[string]*node{}, counts: map[cluster.Role]int{}}
	roles := slices.Concat(slices.Repeat([]cluster.Role{cluster.RoleCore}, cfg.Cores), slices.Repeat([]cluster.Role{cluster.RoleVnode}, cfg.Vnodes))
	var err error
	for i := 0; err == nil && i < len(roles); i++ {
		err = c.Start(ctx, c.declare(roles[i]))
	}
	if err == nil {
		err = c.Settle(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Loopback returns a loopback address that is unlikely to be in use, where the
// system has more than one. A stopped node's port then stays free for it, and no
// other cluster turns up there.
func Loopback() string {
	host := fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(254), rand.IntN(256), 1+rand.IntN(254))
	probe, err := net.Listen("tcp", host+":0")
	if err != nil || probe.Close() != nil {
		return "127.0.0.1"
	}
	return host
}

func (c *Cluster) declare(role cluster.Role) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[role]++
	name := fmt.Sprintf("%v%d", role, c.counts[role])
	c.nodes[name] = &node{role: role}
	return name
}

// Add starts a new node, and returns its name once it serves.
func (c *Cluster) Add(ctx context.Context, role cluster.Role) (string, error) {
	name := c.declare(role)
	if err := c.Start(ctx, name); err != nil {
		return "", err
	}
	_, err := c.Admin().Await(ctx, admin.Settled(name))
	return name, err
}

// Start starts a stopped node, at the address that it had. It does not wait for
// the node to catch up; Settle does.
func (c *Cluster) Start(ctx context.Context, name string) error {
	c.mu.Lock()
	n, err := c.find(name)
	var listen string
	var join []string
	if err == nil && n.server != nil {
		err = fmt.Errorf("%s is already running", name)
	} else if err == nil {
		if listen = n.addr; listen == "" {
			listen = c.host + ":0"
		}
		join = c.addrs(func(other *node) bool { return other.role == cluster.RoleCore && other != n && other.addr != "" })
	}
	c.mu.Unlock()
	if err != nil {
		return err
	}

	logger := c.cfg.Logger
	if logger != nil {
		logger = logger.With("node", name)
	}
	var server Server
	if n.role == cluster.RoleCore {
		cfg := core.Config{Name: name, DataDir: c.DataDir(name), Listen: listen, Join: join, Logger: logger, Gate: c.cfg.Gate}
		if c.cfg.Core != nil {
			c.cfg.Core(&cfg)
		}
		server, err = core.Start(ctx, cfg)
	} else {
		cfg := vnode.Config{Name: name, Listen: listen, Join: join, CacheOnly: n.role == cluster.RoleCache, Logger: logger, Gate: c.cfg.Gate}
		if c.cfg.Vnode != nil {
			c.cfg.Vnode(&cfg)
		}
		server, err = vnode.Start(ctx, cfg)
	}
	if err != nil {
		return fmt.Errorf("starting %s: %w", name, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	n.server, n.addr = server, server.Addr()
	return nil
}

// Stop stops a node as SIGTERM would.
func (c *Cluster) Stop(name string) error { return c.end(name, Server.Stop) }

// Kill stops a node without warning.
func (c *Cluster) Kill(name string) error { return c.end(name, Server.Kill) }

func (c *Cluster) end(name string, how func(Server) error) error {
	c.mu.Lock()
	n, err := c.find(name)
	var server Server
	if err == nil {
		if server, n.server = n.server, nil; server == nil {
			err = fmt.Errorf("%s is not running", name)
		}
	}
	c.mu.Unlock()
	if err != nil {
		return err
	}
	if err := how(server); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// Close kills every node. It returns the error of any that had failed.
func (c *Cluster) Close() error {
	var errs []error
	for _, name := range c.Running() {
		errs = append(errs, c.Kill(name))
	}
	return errors.Join(errs...)
}

// Settle waits until every running node serves and owns its share.
func (c *Cluster) Settle(ctx context.Context) error {
	_, err := c.Admin().Await(ctx, admin.Settled(c.Running()...))
	return err
}

// Leader returns the name of a running core that leads, waiting for there to be one.
func (c *Cluster) Leader(ctx context.Context) (string, error) {
	return c.Admin().AwaitLeader(ctx, func(name string) bool { return c.Server(name) != nil })
}

// Admin returns the operator's access, through the nodes that are running now.
func (c *Cluster) Admin() admin.Cluster {
	return admin.Cluster{Addrs: c.Addrs(), Credentials: c.cfg.Gate.Credentials()}
}

// Running returns the names of the running nodes, in order.
func (c *Cluster) Running() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.names(running)
}

// Addrs returns the addresses of the running nodes.
func (c *Cluster) Addrs() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.addrs(running)
}

// Addr returns a node's address, or "" if there is no such node.
func (c *Cluster) Addr(name string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.nodes[name]; n != nil {
		return n.addr
	}
	return ""
}

// Server returns a running node, or nil.
func (c *Cluster) Server(name string) Server {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.nodes[name]; n != nil {
		return n.server
	}
	return nil
}

// DataDir returns a core's data directory.
func (c *Cluster) DataDir(name string) string { return filepath.Join(c.cfg.Dir, name) }

func running(n *node) bool { return n.server != nil }

// The methods below need c.mu.

func (c *Cluster) find(name string) (*node, error) {
	if n := c.nodes[name]; n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("no node is named %q", name)
}

func (c *Cluster) names(match func(*node) bool) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.nodes)), func(name string) bool { return !match(c.nodes[name]) })
}

func (c *Cluster) addrs(match func(*node) bool) (addrs []string) {
	for _, name := range c.names(match) {
		addrs = append(addrs, c.nodes[name].addr)
	}
	return addrs
}
