package core

import (
	"context"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/partition"
)

const (
	// loadPulse is the longest that a load stays silent while it passes over
	// other partitions' keys.
	loadPulse = time.Second
	// backupPatience is how long the taker of a backup may stop reading.
	backupPatience = 10 * time.Minute
	// maxExports bounds the snapshots that exports keep from being collected.
	maxExports = 16
)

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
