// Package vnode is the diskless server. It follows the committed log, keeps the
// partitions that it owns in memory, and caches other keys.
//
// The caching rules are a state machine without I/O, in rules.go; the rest of the
// package drives it. Nothing that a vnode holds is needed for durability, so its
// answer to any trouble is to ask a core, or to drop everything and start again.
//
// The package is a part of the servers. Applications use package client.
package vnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/memory"
)

// Config describes a vnode. Only Listen and Join are required.
type Config struct {
	// Name defaults to one made from the role and the address.
	Name              string
	Listen, Advertise string
	// Join lists any nodes of the cluster.
	Join []string
	// CacheOnly keeps the vnode from owning partitions.
	CacheOnly bool
	// MaxMemory is what the whole process should stay within, in bytes. The
	// default is what the cgroup or the machine allows.
	MaxMemory int64
	Logger    *slog.Logger
	Gate      *security.Gate
}

// Node is a running vnode.
type Node struct {
	cfg      Config
	log      *slog.Logger
	self     wire.Node
	listener *transport.Listener

	cancel   context.CancelFunc
	failed   chan struct{}
	done     chan struct{}
	member   atomic.Pointer[member]
	err      error // belongs to run until done
	stopping sync.Once
}

// Start joins the cluster and serves. It waits, until ctx ends, for a core to
// answer.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	cfg.MaxMemory = cmp.Or(cfg.MaxMemory, memory.Available())
	if err := cfg.check(); err != nil {
		return nil, err
	}
	listener, err := transport.Listen(cfg.Listen, cfg.Advertise)
	if err != nil {
		return nil, err
	}
	n := &Node{
		cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), listener: listener,
		self: wire.Node{Role: cluster.RoleVnode, Addr: listener.Addr()}, failed: make(chan struct{}), done: make(chan struct{}),
	}
	if cfg.CacheOnly {
		n.self.Role = cluster.RoleCache
	}
	n.self.Name = cmp.Or(cfg.Name, n.self.Role.String()+"-"+n.self.Addr)
	if err := n.join(ctx, nil, nil); err != nil {
		listener.Close()
		return nil, err
	}
	running, cancel := context.WithCancel(context.Background())
	n.cancel = cancel
	go n.run(running)
	return n, nil
}

func (cfg *Config) check() error {
	var errs []error
	if len(cfg.Join) == 0 {
		errs = append(errs, errors.New("a vnode needs the address of a node to join"))
	}
	for _, addr := range cfg.Join {
		errs = append(errs, cluster.CheckAddr(addr))
	}
	if cfg.Name != "" {
		errs = append(errs, cluster.CheckName(cfg.Name))
	}
	if cfg.MaxMemory < memory.MinLimit {
		errs = append(errs, fmt.Errorf("the memory limit is %v; a vnode needs at least %v", units.Bytes(cfg.MaxMemory), units.Bytes(memory.MinLimit)))
	}
	return errors.Join(errs...)
}

// join finds a cluster as discover does, and becomes a member of it.
func (n *Node) join(ctx context.Context, learned []string, was *wire.Hello) error {
	for attempt := 0; ; attempt++ {
		found, err := n.discover(ctx, learned, was)
		if err == nil {
			if err := n.checkName(ctx, found); err != nil {
				return err
			}
			var m *member
			if m, err = startMember(ctx, n, found); err == nil {
				n.log.Info("vnode started", "name", n.self.Name, "addr", n.self.Addr, "cluster", found.peer.Cluster.String(),
					"version", m.replica.Applied().Version, "max_memory", units.Bytes(n.cfg.MaxMemory).String())
				n.member.Store(m)
				return nil
			}
		}
		if wire.CodeOf(err) == wire.CodeDenied {
			return fmt.Errorf("cannot join: %w; check --tls-cert and --tls-ca", err)
		}
		if errors.Is(err, errTooLittleMemory) {
			return fmt.Errorf("cannot join: %w", err)
		}
		if attempt%50 == 5 {
			n.log.Warn("still trying to join", "through", n.cfg.Join, "error", err)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("cannot join: %w", errors.Join(ctx.Err(), err))
		case <-time.After(retryPause):
		}
	}
}

// run keeps the node in its cluster, or in the one that has taken its place.
func (n *Node) run(ctx context.Context) {
	defer close(n.done)
	for {
		m := n.member.Load()
		successor, err := m.follow(ctx)
		if err == nil {
			n.log.Warn("the cluster has been restored, or its cores have regrouped; dropping everything held",
				"old", m.server.Self().Cluster.String(), "new", successor.peer.Cluster.String())
			m.close()
			err = n.join(ctx, successor.members.Addrs(), new(m.server.Self()))
		}
		if err != nil {
			if ctx.Err() == nil {
				n.err = err
				close(n.failed)
			}
			return
		}
	}
}

// Name returns the vnode's name.
func (n *Node) Name() string { return n.self.Name }

// Addr returns the address at which others reach the vnode.
func (n *Node) Addr() string { return n.self.Addr }

// Service returns what the vnode offers to clients, in the cluster that it is now a member of.
func (n *Node) Service() *service.Service { return n.member.Load().service }

// Failed is closed when the vnode cannot go on. Stop then returns the reason.
func (n *Node) Failed() <-chan struct{} { return n.failed }

// Stop leaves the cluster, finishes the requests in progress and releases everything.
func (n *Node) Stop() error { return n.stop(true) }

// Kill stops the vnode as a crash would, with no word to anyone.
func (n *Node) Kill() error { return n.stop(false) }

func (n *Node) stop(graceful bool) error {
	n.stopping.Do(func() {
		// The log is still followed while draining: commits wait for it.
		if m := n.member.Load(); graceful {
			m.service.Drain()
			m.gossip.Leave()
		}
		n.listener.Close()
		n.cancel()
		<-n.done
		n.member.Load().close()
	})
	return n.err
}
