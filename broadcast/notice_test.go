package broadcast

import (
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"
)

func TestFollowersHearOfTheLastCommitWithoutAHeartbeat(t *testing.T) {
	g := startGroup(t, 3)
	leader := g.voters[1]
	for range 3 {
		want := leader.payloads.Load() + 1
		leader.step(func() { leader.enqueue(nil, false) })
		for _, v := range g.voters {
			g.await("news of a commit", func() bool { return v.payloads.Load() == want })
		}
	}
}

// The timer cannot release a notice during a step.
func TestNoticeIsHeldBackOnlyWhileNobodyWaitsForIt(t *testing.T) {
	g := startGroup(t, 3)
	n := g.voters[1]
	n.step(func() {
		message := func(kind pb.MessageType) *pb.Message {
			term := n.Leadership().Term
			return &pb.Message{Type: &kind, From: new(uint64(1)), To: new(uint64(2)), Term: &term, LogTerm: &term, Index: new(n.lastIndex), Commit: new(n.commit)}
		}
		to := &n.contacts[2].notice
		if n.send(message(pb.MsgApp)); to.held == nil {
			t.Error("a notice that nobody waits for was sent")
		}
		if n.send(message(pb.MsgHeartbeat)); to.held != nil {
			t.Error("a strict read would wait for a notice")
		}
		to.told = n.awaited - 1
		if n.send(message(pb.MsgApp)); to.held != nil {
			t.Error("a proposer would wait for a notice")
		}
	})
}

func TestCommitThroughAFollowerIsAwaitedUnlessTheLeaderFeedsIt(t *testing.T) {
	g := startGroup(t, 3)
	leader := g.voters[1]
	for _, fed := range []bool{false, true} {
		if fed {
			leader.step(func() { leader.fed[leader.addrOf(2)]++ })
		}
		want := leader.payloads.Load() + 1
		g.voters[2].Propose(nil)
		g.await("a commit", func() bool { return g.voters[2].payloads.Load() == want && leader.payloads.Load() == want })
		leader.step(func() {
			if awaited := leader.awaited == leader.lastIndex; awaited == fed {
				t.Errorf("fed is %v, and awaited is %v", fed, awaited)
			}
		})
	}
}
