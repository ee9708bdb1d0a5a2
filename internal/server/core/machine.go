package core

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/disk"
	"github.com/ramdur/ramdur/partition"
)

// machine joins the replica to the database: it is the broadcast.Machine in
// front of the replica, and the replica.Store behind it.
type machine struct {
	ctx     context.Context
	db      *checkpoint.DB
	replica *replica.Replica
	convert func(cluster.Format) error
	// deadlines counts the writes that have one.
	deadlines atomic.Int64
	// checkTransfer says whether a state transfer may go on. stranded is when the next may begin,
	// from the time that one has not fitted on the disk until the core has moved on.
	checkTransfer func(began time.Time) error
	stranded      atomic.Pointer[time.Time]
}

func (m *machine) Apply(entries []cluster.Entry) error {
	m.stranded.Store(nil)
	return m.replica.Apply(entries)
}

func (m *machine) Checkpoint() (uint64, error) { return m.db.Checkpoint() }
func (m *machine) Expect([]*kv.Txn)            {}

func (m *machine) Write(version kv.Version, writes []kv.Write) {
	for i := range writes {
		if writes[i].Deadline != 0 {
			m.deadlines.Add(1)
		}
	}
	m.db.Write(version, writes)
}

func (m *machine) Commit(p *cluster.Progress) error {
	if p.Config != nil {
		if err := m.convert(p.Config.Format); err != nil {
			return err
		}
	}
	return m.db.Commit(p)
}

// withView calls use with the database as it is now.
func (m *machine) withView(use func(*checkpoint.View) error) error {
	view, err := m.db.View()
	if err != nil {
		return err
	}
	return errors.Join(use(view), view.Close())
}

// reload brings the replica to the database's state, and returns that.
func (m *machine) reload() (state *cluster.State, err error) {
	err = m.withView(func(view *checkpoint.View) error {
		if state = new(view.State); state.Position.Index == 0 {
			return nil
		}
		if err := m.replica.Restore(state, view.Window, func(int) {}); err != nil {
			return disk.Corruptf("%v", err)
		}
		return nil
	})
	return state, err
}

func (m *machine) Export(start func(*cluster.State) error, send func([]byte) error) error {
	return m.withView(func(view *checkpoint.View) error {
		if err := start(&view.State); err != nil {
			return err
		}
		return view.Export(m.ctx, send)
	})
}

func (m *machine) Import() (broadcast.Import, error) {
	im, err := m.db.Import()
	return reloadingImport{im, m, time.Now()}, err
}

type reloadingImport struct {
	*checkpoint.Import
	machine *machine
	began   time.Time
}

func (im reloadingImport) Add(chunk []byte) error {
	if err := im.machine.checkTransfer(im.began); err != nil {
		return err
	}
	return im.Import.Add(chunk)
}

func (im reloadingImport) Finish() (*cluster.State, error) {
	state, err := im.Import.Finish()
	if err != nil {
		return nil, err
	}
	return state, im.machine.convert(state.Config.Format)
}

func (im reloadingImport) Install() error {
	if err := im.Import.Install(); err != nil {
		return err
	}
	im.machine.stranded.Store(nil)
	_, err := im.machine.reload()
	return err
}

func (m *machine) Digest() func(context.Context, *wire.Digest) error {
	view, err := m.db.View()
	return func(ctx context.Context, digest *wire.Digest) error {
		if err != nil {
			return err
		}
		scheme := partition.NewScheme(&view.State.Config.Settings)
		digest.Partitions = make([]wire.PartitionDigest, scheme.Count())
		for p := range digest.Partitions {
			digest.Partitions[p].Partition = p
		}
		return errors.Join(view.Rows(ctx, digest.Version, kv.Range{}, nil, func(row *kv.Row) error {
			digest.Partitions[scheme.Of(row.Key)].Add(row)
			return nil
		}), view.Close())
	}
}
