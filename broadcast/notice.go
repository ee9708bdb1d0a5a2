package broadcast

import (
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// noticeDelay is the longest that a follower is kept from news of a commit.
const noticeDelay = 2 * time.Millisecond

// notice is what a follower has been told of commits. Raft tells it with an empty append,
// which it answers, although the next entry would tell it as much. So a leader of few writers
// holds that back, unless somebody is likely to be waiting behind a follower.
type notice struct {
	told  uint64      // the commit index in the last append that left
	held  *pb.Message // nil if none is
	timer *time.Timer
}

// holdsBack reports whether an append is only a notice, and need not leave now.
func (n *Node) holdsBack(m *pb.Message, to *notice) bool {
	bare := len(m.GetEntries()) == 0 && m.GetIndex() == n.lastIndex
	switch {
	case bare && m.GetCommit() == n.lastIndex && n.proposals.due(): // an entry is about to follow
		return true
	case !bare || !n.leadsFew() || to.told < n.awaited:
		return false
	case to.timer == nil:
		to.timer = time.AfterFunc(noticeDelay, func() { n.step(func() { n.release(to) }) })
	case to.held == nil:
		to.timer.Reset(noticeDelay)
	}
	to.held = m
	return true
}

// release sends a notice that was held back.
func (n *Node) release(to *notice) {
	if m := to.held; m != nil {
		to.overtake(m)
		n.post(m)
	}
}

// overtake notes that an append has left.
func (to *notice) overtake(m *pb.Message) {
	if to.told = m.GetCommit(); to.held != nil {
		to.held = nil
		to.timer.Stop()
	}
}
