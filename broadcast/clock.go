package broadcast

import (
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// logClock produces log times. They follow the wall clock. If that falls
// behind the log, they go on at 15/16 of real speed until it has caught up, so
// a clock that was set back neither stops nor hurries what depends on log time.
type logClock struct {
	wall func() time.Time
	last kv.Time
	at   time.Time // when last was seen, for its monotonic reading
}

func (c *logClock) set(t kv.Time) { c.last, c.at = t, time.Now() }

func (c *logClock) stamp() kv.Time {
	elapsed := time.Since(c.at)
	projected := c.last.Add(elapsed - elapsed/16)
	if wall := kv.Time(c.wall().UnixNano()); wall > projected {
		c.set(wall)
		return wall
	}
	return projected
}

// follow takes the time of the newest of a leader's entries, even if it is behind, and
// reports whether any has one. While log time is ahead of the wall clock each core's
// projection drifts by itself, and one that ran on through an outage would make time jump
// on becoming leader.
func (c *logClock) follow(entries []*pb.Entry) bool {
	for _, e := range slices.Backward(entries) {
		if e.GetType() != pb.EntryNormal || len(e.GetData()) == 0 {
			continue
		}
		r := codec.NewReader(e.GetData())
		if r.Struct(3); r.Uint() == entryFormat {
			c.set(kv.Time(r.Uint()))
		}
		return true
	}
	return false
}

// resume goes on from a log that has been applied up to some position.
func (c *logClock) resume(log *Log, applied *cluster.Position) error {
	c.set(applied.Time)
	for index := log.lastIndex(); index > applied.Index; index-- {
		if entries, err := log.entries(index, index+1, 0); err != nil || c.follow(entries) {
			return err
		}
	}
	return nil
}

// Rewind has the leader take its stamps back to the wall clock, and propose a payload that
// makes the machine's time follow them.
func (n *Node) Rewind(payload []byte) {
	n.step(func() {
		if n.IsLeader() {
			n.clock.set(0)
			n.enqueue(payload, true)
		}
	})
}
