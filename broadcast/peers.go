package broadcast

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// maxQueuedSaves is how far the disk may fall behind before messages from peers
// are dropped, which Raft treats like any other loss.
const maxQueuedSaves = 1024

// contact is what was last heard from a core. Its own word for its address
// comes before the membership's, which may be out of date or not known yet.
type contact struct {
	addr  string
	heard time.Time
	// sent is the last append with entries, until it is answered.
	sent   sentAppend
	notice notice
}

type sentAppend struct {
	after cluster.EntryID // the term is the leader's
	over  *transport.Client
	until time.Time
}

// repeats reports whether an append is already on its way, and otherwise notes that it
// will be. Raft repeats a probe after every heartbeat, and each round of strict reads is
// one. But a connection that holds loses nothing.
func (c *contact) repeats(m *pb.Message, over *transport.Client) bool {
	after, now := cluster.EntryID{Term: m.GetTerm(), Index: m.GetIndex()}, time.Now()
	if c.sent.after == after && c.sent.over == over && now.Before(c.sent.until) {
		return true
	}
	size := 0
	for _, e := range m.GetEntries() {
		size += len(e.GetData())
	}
	c.sent = sentAppend{after: after, over: over, until: now.Add(electionTicks*tickPeriod + wire.Allowance(size))}
	return false
}

func (n *Node) addrOf(id cluster.CoreID) string {
	if c := n.contacts[id]; c != nil {
		return c.addr
	}
	if core, ok := n.seated().ByID(id); ok && core.Disk != 0 {
		return core.Addr
	}
	return ""
}

// responsive reports whether id is this node or has been heard lately.
func (n *Node) responsive(id cluster.CoreID) bool {
	c := n.contacts[id]
	return id == n.cfg.ID || c != nil && time.Since(c.heard) < electionTicks*tickPeriod
}

// keepInTouch keeps a connection to every member, so that an election or a
// hand-over does not lose its first messages to dialling.
func (n *Node) keepInTouch() {
	for _, core := range n.members.Cores {
		if addr := n.addrOf(core.ID); addr != "" && core.ID != n.cfg.ID {
			n.peers.Peer(addr).Connected()
			n.appends.Peer(addr).Connected()
			n.relay.Peer(addr).Connected()
		}
	}
}

func (n *Node) send(m *pb.Message) {
	to := cluster.CoreID(m.GetTo())
	switch c := n.contacts[to]; {
	case m.GetType() == pb.MsgSnap:
		n.startTransfer(n.addrOf(to), m)
	case c == nil:
		n.post(m)
	case m.GetType() != pb.MsgApp:
		n.release(&c.notice) // a heartbeat may be for a strict read, which will wait for the commit
		n.post(m)
	case n.holdsBack(m, &c.notice):
	case len(m.GetEntries()) > 0 && c.repeats(m, n.appends.Peer(c.addr).Connected()):
	default:
		c.notice.overtake(m)
		n.post(m)
	}
}

func (n *Node) post(m *pb.Message) {
	to, pool := cluster.CoreID(m.GetTo()), n.peers
	if m.GetType() == pb.MsgApp {
		pool = n.appends
	}
	post := (*transport.Peer).Post
	if n.leadsFew() {
		post = (*transport.Peer).PostNow
	}
	if addr := n.addrOf(to); addr != "" && post(pool.Peer(addr), wire.OpRaft, (*message)(m)) {
		return
	}
	n.raft.ReportUnreachable(m.GetTo())
	if c := n.contacts[to]; c != nil {
		c.sent = sentAppend{}
	}
}

// message is a wire.Blob of a Raft message, marshalled straight into the frame.
type message pb.Message

func (m *message) Encode(w *codec.Writer) {
	w.Array(1)
	w.BytesHeader(proto.Size((*pb.Message)(m)))
	var err error
	if w.Buf, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(w.Buf, (*pb.Message)(m)); err != nil {
		panic(fmt.Sprintf("broadcast: Raft made a message that cannot be marshalled: %v", err))
	}
}

// decodeMessage reads a message from another core, and refuses those that
// would make Raft panic.
func decodeMessage(body *codec.Reader, to cluster.CoreID) (*pb.Message, error) {
	var blob wire.Blob
	m := new(pb.Message)
	blob.Decode(body)
	body.Fail(proto.Unmarshal(blob, m))
	if err := body.Finish(); err != nil {
		return nil, wire.Errorf(wire.CodeInvalid, "Raft message: %v", err)
	}
	valid := m.GetTerm() != 0
	switch m.GetType() {
	case pb.MsgApp:
		for i, e := range m.GetEntries() {
			valid = valid && e.GetIndex() == m.GetIndex()+1+uint64(i)
		}
	case pb.MsgReadIndex, pb.MsgReadIndexResp:
		valid = len(m.GetEntries()) == 1
	case pb.MsgSnap:
		valid = valid && m.GetSnapshot().GetMetadata().GetIndex() != 0
	case pb.MsgAppResp, pb.MsgVote, pb.MsgVoteResp, pb.MsgPreVote, pb.MsgPreVoteResp,
		pb.MsgHeartbeat, pb.MsgHeartbeatResp, pb.MsgTimeoutNow:
	default:
		valid = false
	}
	// Real IDs are small; the largest ones name Raft's own threads.
	if !valid || m.GetTo() != uint64(to) || m.GetFrom() == 0 || m.GetFrom() == m.GetTo() || m.GetFrom() > 1<<32 {
		return nil, wire.Errorf(wire.CodeInvalid, "core %d does not take a %v from %d to %d", to, m.GetType(), m.GetFrom(), m.GetTo())
	}
	return m, nil
}

func (n *Node) newRaftHandler() transport.Handler {
	watched := false
	return func(req *transport.Request) error {
		m, err := decodeMessage(req.Body, n.cfg.ID)
		if err != nil {
			return err
		}
		conn := req.Conn
		if m.GetType() == pb.MsgSnap || conn.Peer.Role != cluster.RoleCore {
			return wire.Errorf(wire.CodeRefused, "a %v cannot send %v here", conn.Peer.Role, m.GetType())
		}
		n.step(func() {
			if !watched {
				watched = true
				n.watchConn(conn, cluster.CoreID(m.GetFrom()))
			}
			n.receive(m, conn.Peer.Addr)
		})
		return nil
	}
}

func (n *Node) receive(m *pb.Message, addr string) {
	from := cluster.CoreID(m.GetFrom())
	if n.cfg.Benched || n.members.Removed(from) || n.heldElsewhere(from, addr) || len(n.toSave.requests) > maxQueuedSaves {
		return
	}
	if n.contacts[from] == nil {
		if len(n.contacts) > 4*cluster.MaxCores {
			clear(n.contacts)
		}
		n.contacts[from] = new(contact)
	}
	c := n.contacts[from]
	if c.addr, c.heard = addr, time.Now(); m.GetType() == pb.MsgAppResp && m.GetReject() && m.GetIndex() == c.sent.after.Index {
		c.sent = sentAppend{}
	}

	switch {
	case n.belowFloor(m), n.splitsVote(m):
	case n.space.Load().Aside && (m.GetType() == pb.MsgTimeoutNow || slices.ContainsFunc(m.GetEntries(), takesRoom) && m.GetType() == pb.MsgApp):
	case m.GetType() == pb.MsgReadIndex && (!n.IsLeader() || !n.committedInTerm()):
		// Raft would pass it on under its sender's ID, or answer too early.
	case m.GetType() == pb.MsgHeartbeat && m.GetTerm() >= n.Leadership().Term && m.GetCommit() > n.lastIndex:
		n.cfg.Fail(fmt.Errorf("this core acknowledged log entry %d, but its log ends at %d: its data directory is an older copy, or its disk has lost "+
			"synced writes. Remove it with `durclient member remove`, then start it with an empty directory and --join", m.GetCommit(), n.lastIndex))
	default:
		_ = n.raft.Step(m) // refused only if it is a response from a non-member
	}
}

// raftLogger keeps Raft's commentary at debug level.
type raftLogger struct{ log *slog.Logger }

func (raftLogger) Debug(...any)          {}
func (raftLogger) Debugf(string, ...any) {}
func (l raftLogger) Info(v ...any)       { l.Infof("%s", fmt.Sprint(v...)) }
func (l raftLogger) Infof(format string, v ...any) {
	l.log.Debug("raft", "detail", fmt.Sprintf(format, v...))
}
func (l raftLogger) Warning(v ...any)            { l.Warningf("%s", fmt.Sprint(v...)) }
func (l raftLogger) Warningf(f string, v ...any) { l.log.Warn("raft", "detail", fmt.Sprintf(f, v...)) }
func (l raftLogger) Error(v ...any)              { l.Errorf("%s", fmt.Sprint(v...)) }
func (l raftLogger) Errorf(format string, v ...any) {
	l.log.Error("raft", "detail", fmt.Sprintf(format, v...))
}
func (raftLogger) Fatal(v ...any)                 { panic(fmt.Sprint(v...)) }
func (raftLogger) Fatalf(format string, v ...any) { panic(fmt.Sprintf(format, v...)) }
func (raftLogger) Panic(v ...any)                 { panic(fmt.Sprint(v...)) }
func (raftLogger) Panicf(format string, v ...any) { panic(fmt.Sprintf(format, v...)) }
