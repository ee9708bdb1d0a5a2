package core

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/ramdur/ramdur/certifier"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// watchPulse is the longest that a watch stays silent.
	watchPulse = 500 * time.Millisecond
	// watchRest follows a look that found nothing of interest, so that an idle
	// watch on a busy cluster is not woken for every log entry.
	watchRest = 5 * time.Millisecond
)

var errBatchFull = errors.New("the batch is full")

// serveWatch streams commits at the watcher's own pace. Nothing is queued for it:
// the certification window says which keys each version wrote, and the database
// has the values. One that falls behind either of those gets "too old".
func (b *backend) serveWatch(req *transport.Request) error {
	var request wire.WatchRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	if err := b.catchUp(); err != nil {
		return err
	}
	c, after := b.core, request.After
	if newest := c.replica.Applied().Version; after > newest {
		return wire.Errorf(wire.CodeInvalid, "cannot watch from version %d: the newest is %d", after, newest)
	}
	for sent := (time.Time{}); ; {
		if !c.service.InTouch() {
			return wire.Errorf(wire.CodeUnavailable, "%s is cut off from a majority of the cores", c.Name())
		}
		batch, err := b.changes(&request.Range, after)
		if err != nil {
			return err
		}
		if after = batch.Through; len(batch.Commits) > 0 || time.Since(sent) >= watchPulse {
			if err := req.Conn.Write(wire.OpChunk, req.ID, &batch); err != nil {
				return err
			}
			sent = time.Now()
		} else if c.replica.Applied().Version-after < wire.MaxWatchCommits {
			time.Sleep(watchRest)
		}
		ctx, cancel := context.WithDeadline(b.machine.ctx, sent.Add(watchPulse))
		_ = c.replica.AwaitVersion(ctx, after+1) // without one, a pulse is due
		if cancel(); b.machine.ctx.Err() != nil {
			return b.machine.ctx.Err()
		}
	}
}

// changes returns the next batch of commits after a version.
func (b *backend) changes(keys *kv.Range, after kv.Version) (wire.WatchBatch, error) {
	batch := wire.WatchBatch{Through: after}
	chunk, err := b.core.replica.WindowAfter(after)
	if err != nil {
		return batch, err
	}
	size := 0
	err = certifier.Commits(chunk.Records, func(version kv.Version, written [][]byte) error {
		if size >= wire.ChunkBytes || len(batch.Commits) == wire.MaxWatchCommits {
			return errBatchFull
		}
		if written = slices.DeleteFunc(written, func(key []byte) bool { return !keys.Contains(key) }); len(written) > 0 {
			items := make([]kv.Item, len(written))
			if err := b.machine.db.Read(version, written, items, math.MaxInt); err != nil {
				return err
			}
			commit := wire.Commit{Version: version, Writes: make([]kv.Write, len(items))}
			for i, item := range items {
				commit.Writes[i] = kv.Write{Key: written[i], Value: item.Value, Delete: item.Presence == kv.Absent, Deadline: item.Deadline}
				size += len(written[i]) + len(item.Value)
			}
			batch.Commits = append(batch.Commits, commit)
		}
		batch.Through = version
		return nil
	})
	if errors.Is(err, errBatchFull) {
		err = nil
	}
	return batch, err
}
