package core

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
)

const (
	// diskReaders bounds the reads that are in the database at one time.
	diskReaders = 16
	// waitTimeout is how long a request waits for the log.
	waitTimeout = 2 * time.Second
)

// backend serves the database to clients and vnodes.
type backend struct {
	core    *member
	machine *machine
	readers chan struct{}
	reads   atomic.Uint64
	exports atomic.Int32
}

func (b *backend) register() {
	server := b.core.server
	server.HandlePerConn(wire.OpFetch, func() transport.Handler {
		return b.core.service.NewReadHandler(service.Reader{Try: b.TryRead, Wait: b.read})
	})
	server.Handle(wire.OpReadIndex, b.serveReadIndex)
	server.Handle(wire.OpState, b.serveState)
	server.Handle(wire.OpLoad, b.serveLoad)
	server.Handle(wire.OpBackup, b.serveBackup)
	server.Handle(wire.OpExport, b.serveExport)
	server.Handle(wire.OpWatch, b.serveWatch)
	server.Handle(wire.OpReclaim, b.serveReclaim)
}

// TryRead always declines, since any read may have to wait for the disk.
func (*backend) TryRead(kv.Version, [][]byte, []kv.Item) bool { return false }

func (b *backend) Read(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error {
	b.reads.Add(uint64(len(keys)))
	return b.read(ctx, snapshot, keys, items)
}

func (b *backend) read(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error {
	return b.fromDisk(ctx, snapshot, func() error { return b.machine.db.Read(snapshot, keys, items, wire.ReplyBytes) })
}

func (b *backend) Scan(ctx context.Context, snapshot kv.Version, scan *kv.Scan) (page kv.Page, err error) {
	err = b.fromDisk(ctx, snapshot, func() (err error) {
		page, err = b.machine.db.Scan(snapshot, scan, wire.ChunkBytes)
		return err
	})
	return page, err
}

// fromDisk runs read once the snapshot has been applied, which is Rule 1 for a
// client as for a vnode.
func (b *backend) fromDisk(ctx context.Context, snapshot kv.Version, read func() error) error {
	if err := b.core.replica.AwaitVersion(ctx, snapshot); err != nil {
		return err
	}
	select {
	case b.readers <- struct{}{}:
		defer func() { <-b.readers }()
		return read()
	case <-ctx.Done():
		return wire.Errorf(wire.CodeOverloaded, "%s has too many reads waiting for its disk", b.core.Name())
	}
}

// catchUp returns once this core has every commit acknowledged before the call.
func (b *backend) catchUp() error {
	ctx, cancel := context.WithTimeout(b.machine.ctx, waitTimeout)
	defer cancel()
	return b.core.service.CatchUp(ctx)
}

func (b *backend) Describe(status *wire.NodeStatus) {
	c := b.core
	if self, _ := c.replica.Applied().Config.Members.ByID(c.id.Core); self.Learner {
		status.State = wire.StateLearner
	}
	free := c.free.Load()
	status.DiskBytes, status.FreeDiskBytes, status.Room = c.storage.bytes(), uint64(free.bytes), free.room
	status.LogBytes = uint64(c.storage.log.Bytes())
	status.Reads = b.reads.Load()
	status.Hits = status.Reads
}

func (b *backend) serveReadIndex(req *transport.Request) error {
	return b.core.service.Go(req, 0, waitTimeout, func(ctx context.Context) (codec.Encodable, error) {
		index, err := b.core.node.ReadIndex(ctx)
		return wire.Number(index), err
	})
}
