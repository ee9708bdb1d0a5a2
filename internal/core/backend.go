package core

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
	"github.com/ramdur/ramdur/internal/service"
	"github.com/ramdur/ramdur/internal/transport"
	"github.com/ramdur/ramdur/internal/wire"
	"github.com/ramdur/ramdur/partition"
)

const (
	// diskReaders bounds the reads that are in the database at one time.
	diskReaders = 16
	// waitTimeout is how long a request waits for the log.
	waitTimeout = 2 * time.Second
	// loadPulse is the longest that a load stays silent while it passes over
	// other partitions' keys.
	loadPulse = time.Second
	// backupPatience is how long the taker of a backup may stop reading.
	backupPatience = 10 * time.Minute
	// maxExports bounds the snapshots that exports keep from being collected.
	maxExports = 16
)

// backend serves the database to clients and vnodes.
type backend struct {
	core    *Core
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
	if self, _ := c.replica.Applied().Config.Members.ByID(c.storage.dir.Identity.Core); self.Learner {
		status.State = wire.StateLearner
	}
	status.DiskBytes = c.storage.db.DiskBytes() + c.storage.log.DiskBytes()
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

// serveState gives a vnode what it needs to start applying the log.
func (b *backend) serveState(req *transport.Request) error {
	state, window, err := b.core.replica.State()
	if err == nil {
		err = req.Conn.Write(wire.OpChunk, req.ID, state)
	}
	for i := 0; err == nil && i < len(window); i++ {
		err = req.Conn.Write(wire.OpChunk, req.ID, wire.Blob(window[i].Records))
	}
	if err == nil {
		req.Reply(wire.Empty{})
	}
	return err
}

// serveLoad streams partitions to their new owner, in one pass over the keys.
func (b *backend) serveLoad(req *transport.Request) error {
	var request wire.LoadRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(b.machine.ctx, waitTimeout)
	defer cancel()
	if err := b.core.replica.AwaitVersion(ctx, request.Snapshot); err != nil {
		return err
	}
	return b.machine.withView(func(view *checkpoint.View) error {
		scheme := partition.NewScheme(&view.State.Config.Settings)
		wanted := make([]bool, scheme.Count())
		for _, p := range request.Partitions {
			if p >= len(wanted) {
				return wire.Errorf(wire.CodeInvalid, "there is no partition %d", p)
			}
			wanted[p] = true
		}

		ctx, cancel := context.WithCancel(b.machine.ctx)
		defer cancel()
		go pulse(ctx, cancel, req.Conn, req.ID)
		w := codec.NewWriter(nil)
		var rows wire.Number
		err := view.Rows(ctx, request.Snapshot, kv.Range{}, func(key []byte) bool { return wanted[scheme.Of(key)] }, func(row *kv.Row) error {
			rows++
			if row.Encode(w); len(w.Buf) < wire.ChunkBytes {
				return nil
			}
			defer func() { w.Buf = w.Buf[:0] }()
			return req.Conn.Write(wire.OpChunk, req.ID, wire.Blob(w.Buf))
		})
		if err == nil {
			err = req.Conn.Write(wire.OpChunk, req.ID, wire.Blob(w.Buf))
		}
		if err == nil {
			req.Reply(rows)
		}
		return err
	})
}

// pulse sends empty chunks until ctx ends, so that a long scan that finds
// nothing is not taken for a dead core, nor goes on for a reader that has gone.
func pulse(ctx context.Context, gone context.CancelFunc, conn *transport.Conn, id uint32) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(loadPulse):
			if conn.Write(wire.OpChunk, id, wire.Blob(nil)) != nil {
				gone()
			}
		}
	}
}

func (b *backend) serveExport(req *transport.Request) error {
	defer b.exports.Add(-1)
	if b.exports.Add(1) > maxExports {
		return wire.Errorf(wire.CodeOverloaded, "%s is already serving %d exports", b.core.Name(), maxExports)
	}
	return b.serveBackup(req)
}

func (b *backend) serveBackup(req *transport.Request) error {
	var request wire.BackupRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	if !request.Stale {
		if err := b.catchUp(); err != nil {
			return err
		}
	}
	return b.machine.withView(func(view *checkpoint.View) error {
		if view.State.Position.Index == 0 {
			return wire.Errorf(wire.CodeUnavailable, "%s has no state yet", b.core.Name())
		}
		req.Conn.SetPatience(backupPatience)
		ctx, cancel := context.WithCancel(b.machine.ctx)
		defer cancel()
		go pulse(ctx, cancel, req.Conn, req.ID)
		err := view.Backup(ctx, request.Range, func(piece []byte) error { return req.Conn.Write(wire.OpChunk, req.ID, wire.Blob(piece)) })
		if err == nil {
			req.Reply(wire.Empty{})
		}
		return err
	})
}
