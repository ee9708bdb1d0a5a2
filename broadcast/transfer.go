package broadcast

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/zeebo/xxh3"
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// A state transfer brings a core up to date when the leader's log no longer
// reaches it. On a connection of its own the leader sends Raft's MsgSnap, then
// the machine's chunks, then their checksum. The receiver stages them on disk,
// so a transfer that breaks off changes nothing and is simply made again.

const (
	transferTimeout = 10 * time.Second // without any data
	installTimeout  = 2 * time.Minute
	// catchUpTime, and as long again as its transfer took, is how long the log
	// is kept for a core to continue from the state it was sent.
	catchUpTime = 2 * time.Second
)

type transfers struct {
	outgoing  map[uint64]*outgoing
	receiving bool
	staged    *staged
	// accepted is the index of the last state that Raft took.
	accepted uint64
}

type outgoing struct {
	index     uint64
	keepUntil time.Time // zero while it is being sent
}

type staged struct {
	Import
	state     *cluster.State
	accepted  bool
	installed chan struct{}
}

// neededAfter returns the index after which transfers still need the log.
func (t *transfers) neededAfter() uint64 {
	index := uint64(math.MaxUint64)
	for to, o := range t.outgoing {
		if o.keepUntil.IsZero() || time.Now().Before(o.keepUntil) {
			index = min(index, o.index)
		} else {
			delete(t.outgoing, to)
		}
	}
	return index
}

func describe(at mark, members *cluster.Membership) *pb.Snapshot {
	return &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: new(at.index), Term: new(at.term), ConfState: confState(members)}}
}

func (n *Node) startTransfer(addr string, m *pb.Message) {
	to := m.GetTo()
	if o := n.transfers.outgoing[to]; o != nil && o.keepUntil.IsZero() {
		return // the end of the one in progress is reported for both
	}
	if n.transfers.outgoing == nil {
		n.transfers.outgoing = map[uint64]*outgoing{}
	}
	o := &outgoing{index: n.raft.BasicStatus().Applied}
	n.transfers.outgoing[to] = o
	n.wg.Go(func() {
		began := time.Now()
		status, keep := raft.SnapshotFinish, catchUpTime
		if err := n.sendState(addr, m); err != nil {
			n.cfg.Logger.Warn("state transfer failed", "to", addr, "error", err)
			if status, keep = raft.SnapshotFailure, 0; wire.CodeOf(err) == wire.CodeDiskFull {
				select { // Raft would try again at once
				case <-time.After(time.Second):
				case <-n.ctx.Done():
				}
			}
		} else {
			keep += time.Since(began)
			n.cfg.Logger.Info("state transfer sent", "to", addr, "took", time.Since(began))
		}
		n.step(func() {
			o.keepUntil = time.Now().Add(keep)
			n.raft.ReportSnapshot(to, status)
		})
	})
}

func (n *Node) sendState(addr string, m *pb.Message) error {
	var conn *transport.Conn
	sum := xxh3.New()
	err := n.cfg.Machine.Export(func(state *cluster.State) (err error) {
		m.Snapshot = describe(mark{state.Position.Index, state.Position.Term}, &state.Config.Members)
		if conn, err = transport.OpenStream(n.ctx, addr, n.cfg.Server.Self(), wire.OpTransfer, (*message)(m)); err != nil {
			return err
		}
		conn.SetPatience(transferTimeout)
		return conn.Expect(wire.OpChunk, transferTimeout, wire.Empty{})
	}, func(chunk []byte) error {
		_, _ = sum.Write(chunk) // a hash cannot fail
		return conn.Write(wire.OpChunk, 0, wire.Blob(chunk))
	})
	if conn != nil {
		defer conn.Close()
	}
	if err != nil {
		return err
	}
	if err := conn.Write(wire.OpReply, 0, wire.Number(sum.Sum64())); err != nil {
		return err
	}
	return conn.Expect(wire.OpReply, installTimeout, wire.Empty{})
}

func (n *Node) serveTransfer(req *transport.Request) (err error) {
	m, err := decodeMessage(req.Body, n.cfg.ID)
	if err != nil {
		return err
	}
	if m.GetType() != pb.MsgSnap || req.Conn.Peer.Role != cluster.RoleCore {
		return wire.Errorf(wire.CodeRefused, "a state transfer comes from a core and starts with its description")
	}
	if n.space.Load().Short {
		return wire.Errorf(wire.CodeDiskFull, "%s has too little free disk space to take a state transfer", n.cfg.Server.Self().Name)
	}
	busy := true
	n.step(func() { busy, n.transfers.receiving = n.transfers.receiving, true })
	if busy {
		return wire.Errorf(wire.CodeUnavailable, "another state transfer is in progress")
	}
	defer n.step(func() { n.transfers.receiving, n.transfers.staged = false, nil })

	s := &staged{installed: make(chan struct{})}
	if s.Import, err = n.cfg.Machine.Import(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if err := receiveState(req.Conn, s); err != nil {
		n.cfg.Logger.Warn("state transfer broke off", "from", req.Conn.Peer.Name, "error", err)
		req.Conn.Close() // the rest of the stream must not be read as requests
		return err
	}
	// Raft is told what is really in the files.
	m.Snapshot = describe(mark{s.state.Position.Index, s.state.Position.Term}, &s.state.Config.Members)
	n.step(func() {
		n.transfers.staged = s
		n.receive(m, req.Conn.Peer.Addr)
	})
	if s.accepted {
		select {
		case <-s.installed:
		case <-n.ctx.Done():
			n.wg.Wait() // an install that has begun needs its files
			return n.ctx.Err()
		}
	}
	req.Reply(wire.Empty{})
	return nil
}

func receiveState(conn *transport.Conn, s *staged) error {
	if err := conn.Write(wire.OpChunk, 0, wire.Empty{}); err != nil {
		return err
	}
	var sent wire.Number
	sum := xxh3.New()
	err := conn.ReceiveStream(transferTimeout, func(body *codec.Reader) error {
		var chunk wire.Blob
		if err := body.Whole(&chunk); err != nil {
			return err
		}
		_, _ = sum.Write(chunk) // a hash cannot fail
		return s.Add(chunk)
	}, &sent)
	if err != nil {
		return err
	}
	if uint64(sent) != sum.Sum64() {
		return fmt.Errorf("the state was damaged on its way: checksum %x, not %x", sum.Sum64(), uint64(sent))
	}
	s.state, err = s.Finish()
	return err
}

// acceptTransfer notes that Raft has moved to the staged state. That happens in
// the step that offered it.
func (n *Node) acceptTransfer(snapshot *pb.Snapshot) {
	s := n.transfers.staged
	s.accepted = true
	n.transfers.accepted = snapshot.GetMetadata().GetIndex()
	n.lastIndex, n.lastTerm = n.transfers.accepted, snapshot.GetMetadata().GetTerm()
	n.members = s.state.Config.Members
	n.clock.set(s.state.Position.Time)
	n.announceChange()
}

// install makes the staged state this core's own, and restarts the log after it.
func (n *Node) install() error {
	n.mu.Lock()
	s := n.transfers.staged
	n.mu.Unlock()
	at := mark{s.state.Position.Index, s.state.Position.Term}

	n.applying.Lock()
	defer n.applying.Unlock()
	if err := n.log.announce(at); err != nil {
		return err
	}
	if err := s.Install(); err != nil {
		return err
	}
	if err := n.log.reset(at); err != nil {
		return err
	}
	n.applied = at.index
	n.deliverable.Store(at.index)
	n.cfg.Logger.Info("state transfer installed", "index", at.index, "version", s.state.Position.Version)
	close(s.installed)
	return nil
}
