package broadcast

import (
	"math/rand/v2"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// Space is what free disk space means for a node.
type Space struct {
	// RetainBytes replaces the Config's.
	RetainBytes int64
	// Full says that no majority has room to grow. The node only passes that on.
	Full bool
	// Short keeps the node from taking a state transfer.
	Short bool
	// Aside keeps it from adding to its log, and has it hand over the leadership.
	Aside bool
}

// SetSpace tells the node how the disks stand.
func (n *Node) SetSpace(space Space) {
	if before := n.space.Swap(&space); before.Full != space.Full {
		n.step(n.wakeFeeds)
	}
}

// DiskFull returns Full as it was last set.
func (n *Node) DiskFull() bool { return n.space.Load().Full }

// DiskFull returns that of the core being followed.
func (f *Follower) DiskFull() bool { return f.diskFull.Load() }

// takesRoom is false for a new leader's first entry, without which no read can be confirmed.
func takesRoom(e *pb.Entry) bool { return len(e.GetData()) > 0 }

// yieldIfFull hands over the leadership of a core that has no room. It tries the others at
// random, since one that has none either does not take it.
func (n *Node) yieldIfFull() {
	if !n.IsLeader() || !n.space.Load().Aside || n.raft.BasicStatus().LeadTransferee != 0 {
		return
	}
	others := slices.DeleteFunc(n.members.Voters(), func(c cluster.Core) bool { return c.ID == n.cfg.ID || !n.responsive(c.ID) })
	if len(others) > 0 {
		n.raft.TransferLeader(uint64(others[rand.IntN(len(others))].ID))
	}
}
