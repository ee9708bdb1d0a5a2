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
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/disk"
	"github.com/ramdur/ramdur/internal/sys/steady"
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
	clock    *steady.Clock

	// changing is held to replace the member or to end it, and guards stopped and stopErr.
	changing sync.Mutex
	member   atomic.Pointer[member]
	stopped  bool
	stopErr  error

	// failure ends when the core cannot go on, with the reason as its cause.
	failure context.Context
	fail    context.CancelCauseFunc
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
	c.clock = steady.New(cfg.Clock, c.log)
	c.failure, c.fail = context.WithCancelCause(context.Background())
	var err error
	if c.listener, err = transport.Listen(cfg.Listen, cfg.Advertise); err != nil {
		return nil, err
	}
	var m *member
	err = c.guard.Do(func() (err error) {
		if c.storage, err = c.openStorage(ctx); err != nil {
			return err
		}
		if m, err = c.newMember(); err != nil {
			err = errors.Join(err, c.storage.close())
		}
		return err
	})
	if err != nil {
		c.listener.Close()
		return nil, err
	}
	m.run()
	go c.supervise()
	c.log.Info("core started", "name", c.Name(), "addr", c.Addr(), "cluster", m.id.Cluster.String(), "version", m.replica.Applied().Version)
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

// supervise gives the core a new member whenever the present one asks for that, and cuts
// it off if it fails.
func (c *Core) supervise() {
	for {
		m := c.member.Load()
		select {
		case change := <-m.changes:
			if err := c.replace(m, change); err == nil {
				continue
			} else if !errors.Is(err, errStopped) {
				c.fail(err)
			}
		case <-c.guard.Failed():
			c.fail(c.guard.Err())
		case <-c.failure.Done():
		case <-m.server.Context().Done():
			return
		}
		c.listener.Close() // so that the others notice at once
		m.disconnect()
		return
	}
}

var errStopped = errors.New("the core has stopped")

// replace ends a member, makes a change while nothing uses the storage, and starts another.
func (c *Core) replace(old *member, change func() error) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	if c.stopped {
		return errStopped
	}
	old.disconnect()
	return c.guard.Do(func() error {
		old.wait()
		if err := change(); err != nil {
			return err
		}
		m, err := c.newMember()
		if err == nil {
			m.run()
		}
		return err
	})
}

// Name returns the core's name.
func (c *Core) Name() string { return c.storage.name }

// Addr returns the address at which others reach the core.
func (c *Core) Addr() string { return c.listener.Addr() }

// Service returns what the core offers to clients. It is another after the core has found
// its seat at a new address.
func (c *Core) Service() *service.Service { return c.member.Load().service }

// Failed is closed when the core has stopped serving of its own accord. Stop
// then returns the reason.
func (c *Core) Failed() <-chan struct{} { return c.failure.Done() }

// Stop hands over the leadership, finishes the requests in progress, takes a
// checkpoint and releases everything.
func (c *Core) Stop() error { return c.stop(true) }

// Kill stops the core as a crash would, with no word to anyone and no checkpoint.
func (c *Core) Kill() error { return c.stop(false) }

func (c *Core) stop(graceful bool) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	if c.stopped {
		return c.stopErr
	}
	c.stopped = true
	m := c.member.Load()
	graceful = graceful && c.failure.Err() == nil
	// After a disk failure some goroutines never return, so nothing may wait for them
	// except under the guard.
	err := c.guard.Do(func() error {
		if graceful {
			m.leave()
		}
		return nil
	})
	c.listener.Close()
	m.disconnect()
	if err == nil {
		err = c.guard.Do(func() (err error) {
			if m.wait(); graceful {
				_, err = c.storage.db.Checkpoint()
			}
			return errors.Join(err, c.storage.close())
		})
	}
	c.stopErr = cmp.Or(context.Cause(c.failure), err)
	return c.stopErr
}
