// Package testbed is a cluster of real processes that is ready to be harmed: behind
// a network that can be cut, with clocks that can be moved, and under watch.
//
// Invariant: a node ends only through Kill, Stop or Retire. Any other end, and
// any unclean one after SIGTERM, is reported as an anomaly.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/jepsen/internal/network"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const (
	stopTimeout = 30 * time.Second
	askTimeout  = 400 * time.Millisecond
)

// Config describes a testbed.
type Config struct {
	// Bin holds the servers, and Dir receives their logs and data.
	Bin, Dir              string
	Cores, Vnodes, Caches int
	CoreFlags, VnodeFlags []string
	Network               *network.Network
	// Origin is the moment from which the times of anomalies count.
	Origin time.Time
}

// Bed is a running testbed. It is safe for concurrent use, by callers that do
// not act on the same node.
type Bed struct {
	cfg     Config
	cluster *proc.Cluster

	stopWatching context.CancelFunc
	watcher      sync.WaitGroup
	crashed      chan struct{}

	mu        sync.Mutex
	nodes     []proc.Spec
	names     []string // of all that there have been
	retiring  map[string]bool
	dead      map[*proc.Process]bool
	check     verdict.Check
	stops     int
	evictions int
}

// Start starts the nodes, and returns once all of them serve.
func Start(ctx context.Context, cfg Config) (*Bed, error) {
	b := &Bed{
		cfg: cfg, crashed: make(chan struct{}), retiring: map[string]bool{}, dead: map[*proc.Process]bool{},
		check: verdict.Check{Name: "nodes"},
	}
	var err error
	b.cluster, err = proc.Start(ctx, proc.Config{Bin: cfg.Bin, Dir: cfg.Dir, Cores: cfg.Cores, Vnodes: cfg.Vnodes, Ports: true, Prepare: b.prepare})
	if err != nil {
		return nil, err
	}
	watching, cancel := context.WithCancel(context.Background())
	b.stopWatching = cancel
	b.watcher.Go(func() { b.watch(watching) })
	for i := 0; i < cfg.Caches && err == nil; i++ {
		_, err = b.Add(cluster.RoleCache)
	}
	if err == nil {
		err = b.Settle(ctx)
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Bed) prepare(spec *proc.Spec) error {
	if spec.Flags = b.cfg.VnodeFlags; spec.Role == cluster.RoleCore {
		spec.Flags, spec.Env = b.cfg.CoreFlags, []string{clockVariable + "=" + b.clockPath(spec.Name)}
	}
	if err := b.cfg.Network.Attach(spec); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nodes, b.names = append(b.nodes, *spec), append(b.names, spec.Name)
	return nil
}

// Network returns the links between the nodes.
func (b *Bed) Network() *network.Network { return b.cfg.Network }

// Nodes returns the nodes of the given roles, or of all, whether they are running
// or not. The oldest is first.
func (b *Bed) Nodes(roles ...cluster.Role) []proc.Spec {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(b.nodes), func(s proc.Spec) bool { return len(roles) > 0 && !slices.Contains(roles, s.Role) })
}

// Names returns the names of Nodes.
func (b *Bed) Names(roles ...cluster.Role) (names []string) {
	for _, spec := range b.Nodes(roles...) {
		names = append(names, spec.Name)
	}
	return names
}

// Addrs returns the addresses at which clients reach the nodes.
func (b *Bed) Addrs() (addrs []string) {
	for _, spec := range b.Nodes() {
		addrs = append(addrs, spec.Addr)
	}
	return addrs
}

// RedisAddrs returns the nodes' Redis ports, which no fault of the network affects.
func (b *Bed) RedisAddrs() (addrs []string) {
	for _, spec := range b.Nodes() {
		addrs = append(addrs, spec.RedisAddr())
	}
	return addrs
}

// Admin returns an operator's access that no fault of the network affects. Each
// call tries the nodes in another order.
func (b *Bed) Admin() (operator admin.Cluster) {
	running := b.cluster.Running()
	for _, i := range rand.Perm(len(running)) {
		operator.Addrs = append(operator.Addrs, running[i].Listen)
	}
	return operator
}

// Settle waits until every running node serves and owns its share.
func (b *Bed) Settle(ctx context.Context) error { return b.cluster.Settle(ctx) }

// Statuses asks the named nodes about themselves, past the network. Those that
// do not answer promptly are left out.
func (b *Bed) Statuses(names ...string) map[string]wire.NodeStatus {
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	statuses := map[string]wire.NodeStatus{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, name := range names {
		if spec, known := b.cluster.Spec(name); known {
			asking.Go(func() {
				var status wire.NodeStatus
				if _, err := transport.Ask(ctx, spec.Listen, wire.Hello{}, wire.OpNodeStatus, wire.Empty{}, &status); err == nil {
					mu.Lock()
					defer mu.Unlock()
					statuses[name] = status
				}
			})
		}
	}
	asking.Wait()
	return statuses
}

// Leader returns the core that says it leads and is in touch with a majority, or "".
func (b *Bed) Leader() string {
	for name, status := range b.Statuses(b.Names(cluster.RoleCore)...) {
		if status.Leader == name && status.State != wire.StateStale {
			return name
		}
	}
	return ""
}

// Add starts a new node.
func (b *Bed) Add(role cluster.Role) (string, error) {
	name, err := b.cluster.Add(role)
	if err != nil {
		return "", err
	}
	return name, b.awaitPort(name)
}

// Restart starts a node that was killed or stopped.
func (b *Bed) Restart(name string) error {
	if err := b.cluster.Start(name); err != nil {
		return err
	}
	return b.awaitPort(name)
}

// awaitPort returns once the node listens, by when it also handles SIGTERM.
func (b *Bed) awaitPort(name string) error {
	spec, _ := b.cluster.Spec(name)
	deadline := time.After(stopTimeout)
	for {
		conn, err := net.DialTimeout("tcp", spec.Listen, askTimeout)
		if err == nil {
			return conn.Close()
		}
		select {
		case <-b.cluster.Process(name).Exited():
			b.noticeDeath(name)
			return fmt.Errorf("%s exited as it started", name)
		case <-deadline:
			return fmt.Errorf("%s does not listen: %w", name, err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Process returns a running node's process.
func (b *Bed) Process(name string) *proc.Process { return b.cluster.Process(name) }

// Kill ends a node with SIGKILL.
func (b *Bed) Kill(name string) {
	noticed := b.noticeDeath(name)
	if err := b.cluster.Kill(name); err != nil && !noticed {
		b.died(name, err)
	}
}

// Stop ends a node with SIGTERM.
func (b *Bed) Stop(name string) {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	noticed := b.noticeDeath(name)
	err := b.cluster.Stop(ctx, name)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stops++; err != nil && !noticed {
		b.check.Anomaly("unclean-stop", time.Since(b.cfg.Origin), "after SIGTERM, %v\n%s", err, b.lastWords(name))
	}
}

// ExpectRemoval allows a core to exit on learning that it is no longer a member.
func (b *Bed) ExpectRemoval(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.retiring[name] = true
}

// Retire kills a node if it is running, and drops all of it but its log.
func (b *Bed) Retire(name string) error {
	if b.cluster.Process(name) != nil {
		b.Kill(name)
	}
	b.mu.Lock()
	b.nodes = slices.DeleteFunc(b.nodes, func(s proc.Spec) bool { return s.Name == name })
	b.mu.Unlock()
	b.cluster.Forget(name)
	return errors.Join(b.cfg.Network.Detach(name), b.removeData(name))
}

func (b *Bed) removeData(name string) error {
	return errors.Join(os.RemoveAll(b.cluster.DataDir(name)), os.RemoveAll(b.clockPath(name)))
}

// RemoveData deletes the data directories of a closed testbed.
func (b *Bed) RemoveData() (err error) {
	for _, name := range b.Names() {
		err = errors.Join(err, b.removeData(name))
	}
	return err
}

// StopAll ends every node with SIGTERM, all at once.
func (b *Bed) StopAll() {
	var stopping sync.WaitGroup
	for _, spec := range b.cluster.Running() {
		stopping.Go(func() { b.Stop(spec.Name) })
	}
	stopping.Wait()
}

// Close kills the nodes that are still running.
func (b *Bed) Close() {
	b.stopWatching()
	b.watcher.Wait()
	for _, spec := range b.cluster.Running() {
		b.Kill(spec.Name)
	}
}

// Check reports the nodes that died on their own or did not stop cleanly.
func (b *Bed) Check() verdict.Check {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.check.Summary = fmt.Sprintf("%d stops by SIGTERM among %s", b.stops, strings.Join(b.names, ", "))
	return b.check
}
