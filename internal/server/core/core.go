// Package core is the core server: a member of the Raft group with the whole
// database on disk. It serves clients, and gives vnodes the log, their state and
// the keys that no owner can supply.
package core

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/gossip"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// Defaults for a Config.
const (
	DefaultLogRetainBytes = 64 * units.MiB
	DefaultOwnerGrace     = 15 * time.Second
)

const bufferBytes = 64 * units.MiB

// Config describes a core. Only DataDir and Listen are required.
type Config struct {
	DataDir           string
	Listen, Advertise string
	// Name defaults to the one that the core already has in its cluster.
	Name string
	// Join lists nodes of the cluster that a new core should join. Without it
	// an empty directory starts a new cluster.
	Join []string
	// Settings apply when a cluster is created; nil is the defaults.
	Settings *cluster.Settings
	// LogRetainBytes is how much of the log is kept for nodes that fall behind.
	LogRetainBytes int64
	// OwnerGrace is how long an owner may be down before its partitions move.
	OwnerGrace time.Duration
	Logger     *slog.Logger
	Gate       *security.Gate

	// FS, Clock and Format let tests fail the disk, move the wall clock, and found a
	// cluster as an earlier release would.
	Format cluster.Format
	FS     vfs.FS
	Clock  func() time.Time
}

// Core is a running core server.
type Core struct {
	cfg      Config
	log      *slog.Logger
	guard    *disk.Guard
	listener *transport.Listener
	storage  *storage

	server  *transport.Server
	replica *replica.Replica
	service *service.Service
	node    *broadcast.Node
	gossip  *gossip.Gossip
	clock   *sharedClock
	wg      sync.WaitGroup

	// failure ends when the core cannot go on, with the reason as its cause.
	failure  context.Context
	fail     context.CancelCauseFunc
	stopping sync.Once
	stopErr  error
}

// Start opens or creates the core's state and starts serving. A new core with
// Join waits, until ctx ends, for the cluster to give it a place.
func Start(ctx context.Context, cfg Config) (*Core, error) {
	cfg.LogRetainBytes = cmp.Or(cfg.LogRetainBytes, DefaultLogRetainBytes)
	cfg.OwnerGrace = cmp.Or(cfg.OwnerGrace, DefaultOwnerGrace)
	cfg.Format = cmp.Or(cfg.Format, cluster.NewestFormat)
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	if err := cfg.check(); err != nil {
		return nil, err
	}
	c := &Core{cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), guard: disk.NewGuard(cfg.FS)}
	c.failure, c.fail = context.WithCancelCause(context.Background())
	var err error
	if c.listener, err = transport.Listen(cfg.Listen, cfg.Advertise); err != nil {
		return nil, err
	}
	err = c.guard.Do(func() (err error) {
		if c.storage, err = c.openStorage(ctx); err != nil {
			return err
		}
		if err = c.assemble(); err != nil {
			err = errors.Join(err, c.storage.close())
		}
		return err
	})
	if err != nil {
		c.listener.Close()
		return nil, err
	}
	c.run()
	return c, nil
}

func (cfg *Config) check() error {
	if cfg.DataDir == "" {
		return errors.New("a core needs a data directory")
	}
	var errs []error
	if cfg.Name != "" {
		errs = append(errs, cluster.CheckName(cfg.Name))
	}
	for _, addr := range cfg.Join {
		errs = append(errs, cluster.CheckAddr(addr))
	}
	if cfg.Settings != nil {
		errs = append(errs, cfg.Settings.Check())
	}
	return errors.Join(errs...)
}

// assemble builds the parts of the server on its storage.
func (c *Core) assemble() error {
	id := c.storage.identity()
	m := &machine{db: c.storage.db, convert: c.storage.convert}
	c.replica = replica.New(m)
	m.replica = c.replica

	self := wire.Hello{Cluster: id.Cluster, Node: wire.Node{Role: cluster.RoleCore, Name: c.storage.name, Addr: c.Addr()}, Credentials: c.cfg.Gate.Credentials()}
	c.server = transport.NewServer(self, bufferBytes, c.log)
	c.server.Stranger, c.server.Gate = c.noticeStranger, c.cfg.Gate
	m.ctx = c.server.Context()
	b := &backend{core: c, machine: m, readers: make(chan struct{}, diskReaders)}
	c.service = service.New(service.Config{
		Server: c.server, Replica: c.replica, Backend: b, BufferBytes: bufferBytes,
		Alive: func() []wire.Node { return c.gossip.Alive() },
	})
	b.register()
	c.clock = newSharedClock(c)

	state, err := m.reload()
	if err != nil {
		return err
	}
	c.node, err = broadcast.NewNode(broadcast.Config{
		ID: id.Core, Server: c.server, Log: c.storage.log, Machine: m, Applied: state,
		RetainBytes: c.cfg.LogRetainBytes, Check: replica.NewPayloadCheck,
		OnLeader: c.service.LeaderChanged, Fail: c.fail, Clock: c.clock.now, Logger: c.log,
		OnSave: func(took time.Duration) { c.service.Metrics().FsyncSeconds.Observe(took.Seconds()) },
	})
	if err != nil {
		return err
	}
	c.gossip, err = gossip.New(c.server, c.log)
	return err
}

func (c *Core) run() {
	c.service.Start(c.node)
	c.node.Start()
	c.listener.Attach(c.server)
	c.gossip.Start(c.otherCores)
	c.every(placementPeriod, c.placeOwners())
	c.every(upkeepPeriod, c.keepTime())
	c.every(upkeepPeriod, c.storage.db.Collect)
	c.every(clockPeriod, c.clock.poll)
	c.every(expiryPeriod, (&expirer{core: c}).step)
	c.every(enrolPeriod, c.stayEnrolled)
	go func() {
		select {
		case <-c.guard.Failed():
			c.fail(c.guard.Err())
		case <-c.failure.Done():
		case <-c.server.Context().Done():
			return
		}
		c.disconnect() // so that the others notice at once
	}()
	c.log.Info("core started", "name", c.Name(), "addr", c.Addr(), "cluster", c.server.Self().Cluster.String(), "version", c.replica.Applied().Version)
}

// every runs a chore at once and then periodically. Its error stops the core.
func (c *Core) every(period time.Duration, chore func(ctx context.Context) error) {
	ctx := c.server.Context()
	c.wg.Go(func() {
		for ctx.Err() == nil {
			if err := chore(ctx); err != nil && ctx.Err() == nil {
				c.fail(err)
				return
			}
			select {
			case <-ctx.Done():
			case <-time.After(period):
			}
		}
	})
}

// Name returns the core's name.
func (c *Core) Name() string { return c.server.Self().Name }

// Addr returns the address at which others reach the core.
func (c *Core) Addr() string { return c.listener.Addr() }

// Service returns what the core offers to clients.
func (c *Core) Service() *service.Service { return c.service }

// Failed is closed when the core has stopped serving of its own accord. Stop
// then returns the reason.
func (c *Core) Failed() <-chan struct{} { return c.failure.Done() }

// Stop hands over the leadership, finishes the requests in progress, takes a
// checkpoint and releases everything.
func (c *Core) Stop() error { return c.stop(true) }

// Kill stops the core as a crash would, with no word to anyone and no checkpoint.
func (c *Core) Kill() error { return c.stop(false) }

func (c *Core) stop(graceful bool) error {
	c.stopping.Do(func() {
		// After a disk failure some goroutines never return, so nothing may
		// wait for them except under the guard.
		err := c.guard.Do(func() error {
			if graceful = graceful && c.failure.Err() == nil; graceful {
				if err := c.node.HandOver(c.failure); err != nil {
					c.log.Warn("could not hand over the leadership", "error", err)
				}
				c.service.Drain()
				c.gossip.Leave()
			}
			return nil
		})
		c.disconnect()
		c.gossip.Close()
		if err == nil {
			err = c.guard.Do(func() error { return c.release(graceful) })
		}
		c.stopErr = cmp.Or(context.Cause(c.failure), err)
	})
	return c.stopErr
}

func (c *Core) disconnect() {
	c.listener.Close()
	c.server.Close()
	c.node.Close()
}

func (c *Core) release(checkpoint bool) (err error) {
	c.node.Wait()
	c.server.Wait()
	c.service.Wait()
	c.wg.Wait()
	c.replica.Close()
	if checkpoint {
		_, err = c.storage.db.Checkpoint()
	}
	return errors.Join(err, c.storage.close())
}
