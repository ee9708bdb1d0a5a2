package broadcast

import (
	"errors"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

// feedPeriod is the longest that a feed stays silent.
const feedPeriod = 200 * time.Millisecond

func (n *Node) wakeFeeds() {
	for wake := range n.feeds {
		wake.Ring()
	}
}

// serveFollow streams the committed log to a vnode. The feed reads the log at
// the vnode's pace and holds nothing back, so a slow vnode costs only itself.
func (n *Node) serveFollow(req *transport.Request) error {
	var first wire.Number
	if err := req.Body.Whole(&first); err != nil {
		return err
	}
	wake, addr := bell.New(), req.Conn.Peer.Addr
	n.step(func() {
		n.feeds[wake] = struct{}{}
		n.fed[addr]++
	})
	defer n.step(func() {
		delete(n.feeds, wake)
		if n.fed[addr]--; n.fed[addr] == 0 {
			delete(n.fed, addr)
		}
	})
	ticker := time.NewTicker(feedPeriod)
	defer ticker.Stop()

	batch := wire.LogBatch{First: uint64(first)}
	for {
		if err := n.fill(&batch); err != nil {
			return err
		}
		if err := req.Conn.Write(wire.OpChunk, req.ID, &batch); err != nil {
			return err
		}
		batch.First += uint64(len(batch.Entries))
		clear(batch.Entries)
		batch.Entries = batch.Entries[:0]
		for waiting := true; waiting && batch.First > n.deliverable.Load(); {
			select {
			case <-wake:
				waiting = n.Leadership() == Leadership{batch.Leader, batch.Term} && n.DiskFull() == batch.DiskFull
			case <-ticker.C:
				waiting = false
			case <-n.ctx.Done():
				return n.ctx.Err()
			}
		}
	}
}

func (n *Node) fill(batch *wire.LogBatch) error {
	now := n.Leadership()
	batch.Leader, batch.Term, batch.DiskFull = now.Leader, now.Term, n.DiskFull()
	last := n.deliverable.Load()
	if batch.First > last {
		return nil
	}
	entries, err := n.log.entries(batch.First, min(last+1, batch.First+wire.MaxBatchEntries), wire.ChunkBytes)
	if errors.Is(err, raft.ErrCompacted) {
		return wire.Errorf(wire.CodeTooOld, "log entry %d has been truncated", batch.First)
	}
	for _, e := range entries {
		batch.Entries = append(batch.Entries, plainEntry(e))
	}
	return err
}
