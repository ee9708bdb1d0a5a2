package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// founderName is the default name of a cluster's first core.
const founderName = "core1"

// storage is an open data directory.
type storage struct {
	dir  *disk.Dir
	db   *checkpoint.DB
	log  *broadcast.Log
	name string // of the core that it belongs to
}

// openStorage opens the data directory, filling it first if it is new.
func (c *Core) openStorage(ctx context.Context) (_ *storage, err error) {
	dir, err := disk.OpenDir(c.guard, c.cfg.DataDir)
	if err != nil {
		return nil, err
	}
	s := &storage{dir: dir}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	joinName := cmp.Or(c.cfg.Name, "core-"+c.Addr())
	switch {
	case dir.Identity.Complete():
		if err = cmp.Or(c.checkAddr(ctx, dir), c.checkCluster(ctx, dir)); err == nil {
			err = s.inspect(c.log)
		}
		if err == nil {
			err = dir.RemoveOtherLog()
		}
	case dir.Identity.Restored:
		err = fmt.Errorf("%s holds a restore that did not finish; run `durclient restore` again", dir.Path)
	case len(c.cfg.Join) > 0:
		err = c.join(ctx, s, joinName)
	default:
		settings := cmp.Or(c.cfg.Settings, new(cluster.DefaultSettings()))
		err = s.found(cluster.Core{Name: cmp.Or(c.cfg.Name, founderName), Addr: c.Addr()}, settings, c.cfg.Format, nil, c.log)
		if err == nil {
			c.log.Info("founded a new cluster, since the data directory was empty and there is no --join", "cluster", dir.Identity.Cluster.String(), "data_dir", dir.Path)
		}
	}
	if err == nil {
		err = s.open(disk.Use, c.log)
	}
	if err != nil {
		return nil, err
	}

	view, err := s.db.View()
	if err != nil {
		return nil, err
	}
	config := &view.State.Config
	self, _ := config.Members.ByID(dir.Identity.Core)
	s.name = cmp.Or(c.cfg.Name, self.Name, joinName)
	if asked := c.cfg.Settings; asked != nil && self.ID != 0 && !reflect.DeepEqual(*asked, config.Settings) {
		c.log.Warn("the cluster keeps the settings that it was created with", "history", config.Settings.History,
			"window_bytes", config.Settings.WindowBytes, "partitions", config.Settings.Partitions)
	}
	return s, view.Close()
}

// inspect reads the whole directory without changing it, so that a damaged one
// is refused as it was found.
func (s *storage) inspect(log *slog.Logger) error {
	return errors.Join(s.open(disk.Inspect, log), s.closeStores())
}

func (s *storage) open(access disk.Access, log *slog.Logger) (err error) {
	if s.db, err = checkpoint.Open(s.dir, access, log); err != nil {
		return err
	}
	at := s.db.Position()
	s.log, err = broadcast.OpenLog(s.dir, access, at.Index, at.Term, log)
	return err
}

// found makes the directory that of a new cluster's only core, with the keys of
// a backup if there is one. The cluster starts as if after a first log entry, so
// every core that joins later gets its start by state transfer.
func (s *storage) found(self cluster.Core, settings *cluster.Settings, format cluster.Format, backup *checkpoint.BackupReader, log *slog.Logger) (err error) {
	if err := s.dir.Begin(backup != nil); err != nil {
		return err
	}
	if err := s.dir.Convert(format); err != nil {
		return err
	}
	if s.db, err = checkpoint.Open(s.dir, disk.Create, log); err != nil {
		return err
	}
	id := s.dir.Identity
	id.Cluster, id.Core, id.Addr = cluster.NewID(), 1, self.Addr
	var version kv.Version
	if backup != nil {
		if err := s.db.Restore(backup); err != nil {
			return err
		}
		version, id.Origin = versionAfter(backup.Header.Version, time.Now()), cmp.Or(backup.Header.Family, id.Cluster)
	}
	self.ID, self.Disk = id.Core, id.Disk
	at := &cluster.Position{Index: 1, Term: 1, Version: version, Floor: version, Horizon: version}
	config := &cluster.Config{
		Format: format, Settings: *settings, Members: new(cluster.Membership).With(self),
		Ownership: cluster.Ownership{Owners: make([]string, settings.Partitions)},
	}
	if err := s.db.Commit(&cluster.Progress{Position: at, Config: config}); err != nil {
		return err
	}
	if _, err := s.db.Checkpoint(); err != nil {
		return err
	}
	if s.log, err = broadcast.OpenLog(s.dir, disk.Create, at.Index, at.Term, log); err != nil {
		return err
	}
	return s.complete(id)
}

// complete closes the new stores and declares the directory whole.
func (s *storage) complete(id disk.Identity) error {
	if err := s.closeStores(); err != nil {
		return err
	}
	return s.dir.SetIdentity(id)
}

func (s *storage) bytes() uint64 { return s.db.DiskBytes() + s.log.DiskBytes() }

func (s *storage) closeStores() (err error) {
	if s.log != nil {
		err = s.log.Close()
	}
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	s.log, s.db = nil, nil
	return err
}

func (s *storage) close() error { return errors.Join(s.closeStores(), s.dir.Close()) }
