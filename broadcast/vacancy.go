package broadcast

import (
	"cmp"
	"errors"
	"net"
	"syscall"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// A follower need not sit out the election timeout when its leader's connections have broken
// and no new one can be made. It forgets the leader, which frees its vote, and stands.
//
// That bears only on when elections happen. No read rests on a lease, and forgetting keeps
// the term and the vote. A follower that is wrong raises no term: the pre-vote needs a
// majority, and a core that still has its leader takes no part in one.

const (
	// A leader is gone once its port is closed, or probeTries greetings were cut short.
	probeTries = 3
	probePause = 5 * time.Millisecond
	// Followers first stand a turn apart, in the order of their IDs, and then every turn,
	// since a voter that has yet to miss the leader ignores them.
	turn = 5 * time.Millisecond
)

// vacancy lasts from the loss of a leader until there is a leader or a new term, and at most
// for an election timeout. From then on Raft's own timer serves.
type vacancy struct {
	ticks int
	// outranked says that a better candidate is standing.
	outranked bool
}

// watchConn looks for the leader once the last of its connections has ended. Until then a
// late message could bring the leader back to mind in the middle of an election.
func (n *Node) watchConn(conn *transport.Conn, from cluster.CoreID) {
	n.inbound[from]++
	n.wg.Go(func() {
		select {
		case <-conn.Done():
		case <-n.ctx.Done():
			return
		}
		var last bool
		n.step(func() {
			n.inbound[from]--
			if last = n.inbound[from] == 0; last {
				delete(n.inbound, from)
			}
		})
		if now := n.Leadership(); last && now.Leader == from && n.gone(conn.Peer.Addr) {
			n.replace(now)
		}
	})
}

func (n *Node) replace(lost Leadership) {
	v, place := new(vacancy), 0
	n.step(func() {
		if n.Leadership() != lost || n.inbound[lost.Leader] > 0 {
			return
		}
		n.cfg.Logger.Info("lost the leader: it takes no connections", "id", lost.Leader, "term", lost.Term)
		_ = n.raft.ForgetLeader() // never fails
		n.vacancy = v
		for _, core := range n.members.Voters() {
			if core.ID < n.cfg.ID && core.ID != lost.Leader {
				place++
			}
		}
	})
	for wait := time.Duration(place) * turn; n.sleep(wait) && n.stand(v); {
		wait = turn
	}
}

// gone reports whether nothing answers at addr. A refusal is an answer, and silence is
// left to the election timeout.
func (n *Node) gone(addr string) bool {
	for try := 1; ; try++ {
		conn, err := transport.Dial(n.ctx, addr, n.cfg.Server.Self())
		if err == nil {
			conn.Close()
			return false
		}
		if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() || wire.CodeOf(err) != 0 {
			return false
		}
		if errors.Is(err, syscall.ECONNREFUSED) || try == probeTries {
			return true
		}
		if !n.sleep(probePause) {
			return false
		}
	}
}

// stand asks for pre-votes, unless this core has no more to do about v.
func (n *Node) stand(v *vacancy) (stood bool) {
	n.step(func() {
		if stood = n.vacancy == v && !v.outranked && n.fitToLead(); stood {
			_ = n.raft.Campaign() // never fails
		}
	})
	return stood
}

func (n *Node) fitToLead() bool {
	self, member := n.members.ByID(n.cfg.ID)
	return member && !self.Learner && !n.space.Load().Aside
}

// splitsVote reports whether m would help two cores through the pre-vote of a vacancy.
// Of two candidates the one with more of the log goes on, or else the one with the lower ID.
func (n *Node) splitsVote(m *pb.Message) bool {
	v := n.vacancy
	if v == nil || m.GetTerm() != n.Leadership().Term+1 {
		return false
	}
	if m.GetType() != pb.MsgPreVote {
		return m.GetType() == pb.MsgPreVoteResp && !m.GetReject() && v.outranked
	}
	theirs, ours := cluster.EntryID{Term: m.GetLogTerm(), Index: m.GetIndex()}, cluster.EntryID{Term: n.lastTerm, Index: n.lastIndex}
	if cmp.Or(theirs.Compare(ours), cmp.Compare(uint64(n.cfg.ID), m.GetFrom())) > 0 {
		v.outranked = true
		return false
	}
	return n.fitToLead()
}

func (n *Node) expireVacancy() {
	if v := n.vacancy; v != nil {
		if v.ticks++; v.ticks >= electionTicks {
			n.vacancy = nil
		}
	}
}
