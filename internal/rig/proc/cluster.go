// Package proc runs a cluster of real processes, for tests, benchmarks and the
// fault harness.
package proc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/rig/local"
)

// Config describes a cluster.
type Config struct {
	// Bin holds the commands, and Dir receives NAME.log and the cores' NAME/.
	Bin, Dir      string
	Cores, Vnodes int
	// Ports turns on each node's Redis and HTTP ports.
	Ports bool
	// Credentials are the operator's, where Prepare makes the nodes ask for any.
	Credentials *security.Credentials
	// Prepare, if set, adjusts a new node once, before its first start.
	Prepare func(*Spec) error
}

// Spec is how a node is started.
type Spec struct {
	Name string
	Role cluster.Role
	// Listen is where the node binds, and Addr where everyone else dials.
	Listen, Addr string
	// Command is the program with anything that wraps it. Flags and Env are
	// added to the usual ones.
	Command, Flags, Env []string
}

// RedisAddr returns the address of the node's Redis port.
func (s *Spec) RedisAddr() string { return s.after(1) }

// HTTPAddr returns the address of the node's HTTP port.
func (s *Spec) HTTPAddr() string { return s.after(2) }

func (s *Spec) after(ports uint16) string {
	listen := netip.MustParseAddrPort(s.Listen)
	return netip.AddrPortFrom(listen.Addr(), listen.Port()+ports).String()
}

// Cluster is a set of processes named core1…, vnode1… and cache1…. It is safe for
// concurrent use.
type Cluster struct {
	cfg  Config
	host string

	mu      sync.Mutex
	specs   []Spec
	running map[string]*Process
	counts  map[cluster.Role]int
}

// Start starts a cluster, and returns once all of it serves.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	c := &Cluster{cfg: cfg, host: local.Loopback(), running: map[string]*Process{}, counts: map[cluster.Role]int{}}
	err := os.MkdirAll(cfg.Dir, 0o755)
	for i := 0; err == nil && i < cfg.Cores+cfg.Vnodes; i++ {
		role := cluster.RoleVnode
		if i < cfg.Cores {
			role = cluster.RoleCore
		}
		_, err = c.Add(role)
	}
	if err == nil {
		err = c.Settle(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Add starts a new node and returns its name, without waiting for it to serve.
func (c *Cluster) Add(role cluster.Role) (string, error) { return c.AddFrom(c.cfg.Bin, role) }

// AddFrom is Add with the commands in bin.
func (c *Cluster) AddFrom(bin string, role cluster.Role) (string, error) {
	c.mu.Lock()
	c.counts[role]++
	spec := Spec{Name: fmt.Sprintf("%v%d", role, c.counts[role]), Role: role, Command: command(bin, role)}
	c.mu.Unlock()
	var err error
	if spec.Listen, err = c.freeAddr(); err != nil {
		return "", err
	}
	if spec.Addr = spec.Listen; c.cfg.Prepare != nil {
		if err := c.cfg.Prepare(&spec); err != nil {
			return "", err
		}
	}
	c.mu.Lock()
	c.specs = append(c.specs, spec)
	c.mu.Unlock()
	return spec.Name, c.Start(spec.Name)
}

func command(bin string, role cluster.Role) []string {
	if role == cluster.RoleCore {
		return []string{filepath.Join(bin, "coreserver")}
	}
	return []string{filepath.Join(bin, "vnode")}
}

// Install makes a node run the command in bin, unwrapped, from its next start.
func (c *Cluster) Install(name, bin string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.specs, func(s Spec) bool { return s.Name == name })
	if i < 0 {
		return fmt.Errorf("there is no node named %q", name)
	}
	c.specs[i].Command = command(bin, c.specs[i].Role)
	return nil
}

// ports hands out each port once. They are below the range from which systems
// choose, so none is taken while its node is down.
var ports struct {
	sync.Mutex
	used int
}

// freeAddr returns the first of a node's three ports.
func (c *Cluster) freeAddr() (addr string, err error) {
	const first, count, each = 20000, 3300, 3
	ports.Lock()
	defer ports.Unlock()
	for range count {
		ports.used++
		port := first + (os.Getpid()*101+ports.used)%count*each
		for i := each - 1; i >= 0; i-- {
			addr = net.JoinHostPort(c.host, strconv.Itoa(port+i))
			var probe net.Listener
			if probe, err = net.Listen("tcp", addr); err != nil {
				break
			}
			if err = probe.Close(); i == 0 {
				return addr, err
			}
		}
	}
	return "", err
}

// Start starts a node that is not running, without waiting for it to serve. It
// joins through the other cores.
func (c *Cluster) Start(name string) error {
	spec, ok := c.Spec(name)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !ok || c.running[name] != nil {
		return fmt.Errorf("there is no stopped node named %q", name)
	}
	argv := append(slices.Clone(spec.Command), "--name", name, "--listen", spec.Listen, "--advertise", spec.Addr)
	if c.cfg.Ports {
		argv = append(argv, "--redis-listen", spec.RedisAddr(), "--http-listen", spec.HTTPAddr())
	}
	var join []string
	for _, other := range c.specs {
		if other.Role == cluster.RoleCore && other.Name != name {
			join = append(join, other.Addr)
		}
	}
	if len(join) > 0 {
		argv = append(argv, "--join", strings.Join(join, ","))
	}
	if spec.Role == cluster.RoleCore {
		argv = append(argv, "--data-dir", c.DataDir(name))
	}
	if spec.Role == cluster.RoleCache {
		argv = append(argv, "--cache-only")
	}
	p, err := Launch(append(argv, spec.Flags...), spec.Env, c.LogPath(name))
	if err == nil {
		c.running[name] = p
	}
	return err
}

// Stop ends a node with SIGTERM, and returns nil if it exited with 0.
func (c *Cluster) Stop(ctx context.Context, name string) error {
	return c.end(name, func(p *Process) error { return p.Stop(ctx) })
}

// Kill ends a node with SIGKILL. It returns an error if the node had already failed.
func (c *Cluster) Kill(name string) error { return c.end(name, (*Process).Kill) }

func (c *Cluster) end(name string, how func(*Process) error) error {
	c.mu.Lock()
	p := c.running[name]
	delete(c.running, name)
	c.mu.Unlock()
	if p == nil {
		return fmt.Errorf("%s is not running", name)
	}
	if err := how(p); err != nil {
		return fmt.Errorf("%s: %w; see %s", name, err, c.LogPath(name))
	}
	return nil
}

// Forget drops a node that is not running, so that others no longer join through it.
func (c *Cluster) Forget(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.specs = slices.DeleteFunc(c.specs, func(s Spec) bool { return s.Name == name })
}

// Close kills every node. It returns the error of any that had failed.
func (c *Cluster) Close() error {
	var errs []error
	for _, spec := range c.Running() {
		errs = append(errs, c.Kill(spec.Name))
	}
	return errors.Join(errs...)
}

// Spec returns a node's description.
func (c *Cluster) Spec(name string) (Spec, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.specs, func(s Spec) bool { return s.Name == name }); i >= 0 {
		return c.specs[i], true
	}
	return Spec{}, false
}

// Running returns the nodes that have been started and not ended through the
// Cluster, oldest first.
func (c *Cluster) Running() []Spec {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.specs), func(s Spec) bool { return c.running[s.Name] == nil })
}

// Process returns a running node's process, or nil.
func (c *Cluster) Process(name string) *Process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running[name]
}

// Addrs returns the addresses of the running nodes.
func (c *Cluster) Addrs() (addrs []string) {
	for _, spec := range c.Running() {
		addrs = append(addrs, spec.Addr)
	}
	return addrs
}

// Admin returns the operator's access, through the nodes that are running now.
func (c *Cluster) Admin() admin.Cluster {
	return admin.Cluster{Addrs: c.Addrs(), Credentials: c.cfg.Credentials}
}

// Settle waits until every running node serves and owns its share.
func (c *Cluster) Settle(ctx context.Context) error {
	var names []string
	for _, spec := range c.Running() {
		names = append(names, spec.Name)
	}
	_, err := c.Admin().Await(ctx, admin.Settled(names...))
	return err
}

// Leader returns the name of a running core that leads, waiting for there to be one.
func (c *Cluster) Leader(ctx context.Context) (string, error) {
	return c.Admin().AwaitLeader(ctx, func(name string) bool { return c.Process(name) != nil })
}

// DataDir returns a core's data directory.
func (c *Cluster) DataDir(name string) string { return filepath.Join(c.cfg.Dir, name) }

// LogPath returns the file that a node's output is appended to.
func (c *Cluster) LogPath(name string) string { return filepath.Join(c.cfg.Dir, name+".log") }
