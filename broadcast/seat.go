package broadcast

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Raft is safe while each ID is played by one process that forgets nothing. A directory
// that starts at a new address may be a copy, so within a lineage an ID stays at one
// address. A core that moves gets a new ID or, with a majority, starts a new lineage.

// Describe fills in what the log says of its core, whose database has applied an entry.
func (l *Log) Describe(applied uint64, standing *wire.Standing) {
	l.writing.Lock()
	defer l.writing.Unlock()
	name := func(index uint64) cluster.EntryID {
		term, _ := l.term(index) // nothing is added or dropped while writing is held
		return cluster.EntryID{Term: term, Index: index}
	}
	standing.Term, standing.Last, standing.Committed = l.meta.term, name(l.lastIndex()), name(max(applied, l.meta.commit))
}

// seated returns the members at the addresses that they have in this lineage.
func (n *Node) seated() *cluster.Membership {
	members, _ := n.cfg.Regrouping.Reseat(n.members)
	return &members
}

// reseat has the leader put those addresses in the log, and reports whether that is yet
// to take effect.
func (n *Node) reseat() bool {
	next, changed := n.cfg.Regrouping.Reseat(n.members)
	if changed && n.IsLeader() && n.committedInTerm() {
		n.proposeMembers(n.cfg.ID, next)
	}
	return changed
}

// belowFloor reports whether m asks for a vote with less of the log than the lineage
// began with. The voters' own logs cannot see to that, since a copy may have forgotten
// what it acknowledged.
func (n *Node) belowFloor(m *pb.Message) bool {
	return (m.GetType() == pb.MsgVote || m.GetType() == pb.MsgPreVote) &&
		cluster.EntryID{Term: m.GetLogTerm(), Index: m.GetIndex()}.Compare(n.cfg.Regrouping.Floor()) < 0
}

// heldElsewhere reports whether an ID has lately been heard from another address.
func (n *Node) heldElsewhere(id cluster.CoreID, addr string) bool {
	if id == n.cfg.ID {
		return addr != n.cfg.Server.Self().Addr
	}
	return n.responsive(id) && n.contacts[id].addr != addr
}

// hardState is the stored one, moved on to the lineage's terms. A vote was for a term that
// is then left behind.
func (n *Node) hardState() *pb.HardState {
	term, vote := n.log.meta.term, n.log.meta.vote // nothing writes the log before Raft has started
	if least := n.cfg.Regrouping.Term; term < least {
		term, vote = least, 0
	}
	return &pb.HardState{Term: new(term), Vote: new(vote), Commit: new(n.commit)}
}
