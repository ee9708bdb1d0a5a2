package broadcast

import (
	"context"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	memberTimeout = 3 * time.Second
	// promoteLag is how many entries a learner may be behind and count as caught up.
	promoteLag = 64
	stuckTicks = int(2 * time.Second / tickPeriod)
)

func confState(members *cluster.Membership) *pb.ConfState {
	state := &pb.ConfState{AutoLeave: new(false)}
	for _, core := range members.Cores {
		if core.Learner {
			state.Learners = append(state.Learners, uint64(core.ID))
		} else {
			state.Voters = append(state.Voters, uint64(core.ID))
		}
	}
	return state
}

// changeMembers carries out an applied change, unless it was made from a stale
// view or a state transfer already includes it.
func (n *Node) changeMembers(change memberChange) {
	if change.index <= n.transfers.accepted || !change.next.Follows(&n.members) {
		return
	}
	n.logChange(cluster.CoreID(change.raft.GetNodeId()), &n.members, change.next)
	n.members = *change.next
	n.raft.ApplyConfChange(change.raft)
	if id := cluster.CoreID(change.raft.GetNodeId()); n.members.Removed(id) {
		delete(n.contacts, id)
	}
	n.announceChange()
}

// proposeMembers proposes next, which differs from the current membership in
// the core id. Raft ignores it while another change is under way.
func (n *Node) proposeMembers(id cluster.CoreID, next cluster.Membership) {
	before, existed := n.members.ByID(id)
	after, exists := next.ByID(id)
	kind := pb.ConfChangeUpdateNode
	switch {
	case !exists:
		kind = pb.ConfChangeRemoveNode
	case !existed:
		kind = pb.ConfChangeAddLearnerNode
	case before.Learner && !after.Learner:
		kind = pb.ConfChangeAddNode
	}
	n.awaited = n.lastIndex + 1 // a core that is removed hears nothing later
	// The caller sees from the membership whether it took effect.
	_ = n.raft.ProposeConfChange(&pb.ConfChange{Type: kind.Enum(), NodeId: new(uint64(id)), Context: codec.Marshal(&next)})
}

// promoteLearner makes a learner that has caught up a voter.
func (n *Node) promoteLearner() {
	if !n.IsLeader() || !slices.ContainsFunc(n.members.Cores, func(c cluster.Core) bool { return c.Learner }) {
		return
	}
	var ready cluster.CoreID
	n.raft.WithProgress(func(id uint64, kind raft.ProgressType, p tracker.Progress) {
		if kind == raft.ProgressTypeLearner && p.State == tracker.StateReplicate && p.Match+promoteLag >= n.commit && n.responsive(cluster.CoreID(id)) {
			ready = cluster.CoreID(id)
		}
	})
	if core, ok := n.members.ByID(ready); ok {
		core.Learner = false
		n.proposeMembers(core.ID, n.members.With(core))
	}
}

// ChangeMembers carries out a request on the leader, relaying it there if need
// be, and returns the cores as they then are.
func (n *Node) ChangeMembers(ctx context.Context, req *wire.MemberRequest) (wire.Roster, error) {
	ctx, cancel := context.WithTimeout(ctx, memberTimeout)
	defer cancel()
	plan := memberPlan{node: n, req: req}
	for {
		var roster wire.Roster
		var done bool
		var leader string
		var changed chan struct{}
		err := error(errNoLeader)
		n.step(func() {
			roster = wire.Roster{Members: n.members, Leader: n.Leadership().Leader}
			changed = n.changed
			if done, err = plan.advance(); !n.IsLeader() {
				leader = n.addrOf(roster.Leader)
			}
		})
		if done || err != nil {
			return roster, err
		}
		if leader != "" {
			err = n.relay.Peer(leader).Call(ctx, memberTimeout, wire.OpMember, req, &roster)
			return roster, err
		}
		select {
		case <-changed:
		case <-time.After(4 * tickPeriod):
		case <-ctx.Done():
			if roster.Leader == 0 {
				return roster, wire.Errorf(wire.CodeUnavailable, "the change has not taken effect, as there is no leader")
			}
			return roster, wire.Errorf(wire.CodeUnavailable, "the change has not taken effect yet")
		}
	}
}

// HandOver makes another core the leader, if this one is and another can be.
func (n *Node) HandOver(ctx context.Context) error {
	possible := false
	n.step(func() { possible = n.IsLeader() && n.successor() != 0 })
	if !possible {
		return nil
	}
	_, err := n.ChangeMembers(ctx, &wire.MemberRequest{Action: wire.MemberLead})
	return err
}

// stall counts the ticks for which a leader has applied nothing of what is committed.
type stall struct {
	applied uint64
	ticks   int
}

// yieldIfStuck hands over the leadership of a core whose disk has hung.
// Heartbeats do not wait for the disk, so the others would never unseat it.
func (n *Node) yieldIfStuck(s *stall) {
	applied := n.raft.BasicStatus().Applied
	if !n.IsLeader() || applied >= n.commit || applied != s.applied {
		*s = stall{applied: applied}
		return
	}
	if s.ticks++; s.ticks >= stuckTicks && n.successor() != 0 {
		if s.ticks == stuckTicks {
			n.cfg.Logger.Warn("the disk is not keeping up; handing over the leadership")
		}
		n.raft.TransferLeader(uint64(n.successor()))
	}
}

// successor returns the responsive voter with the most of the log, or 0.
func (n *Node) successor() (best cluster.CoreID) {
	var match uint64
	n.raft.WithProgress(func(id uint64, kind raft.ProgressType, p tracker.Progress) {
		if core := cluster.CoreID(id); kind == raft.ProgressTypePeer && core != n.cfg.ID && n.responsive(core) && p.Match > match {
			best, match = core, p.Match
		}
	})
	return best
}
