// Package broadcast is atomic broadcast on Raft. Payloads are opaque.
//
// A Node, on each core, orders payloads into log entries and keeps them. An
// entry is delivered only once it is synced on a majority. A Follower, on each
// vnode, receives the same entries from any core without being a Raft member.
//
// Proposing promises nothing: a payload may be lost or delivered twice. The
// proposer watches the delivered entries and proposes again.
//
// The package is a part of the servers. Applications use package client.
package broadcast

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

// A follower stands for election after 600 to 1200 ms of silence, or at once if it
// finds its leader gone; see vacancy.
const (
	tickPeriod     = 50 * time.Millisecond
	heartbeatTicks = 2
	electionTicks  = 12
)

// Machine is the replicated state that a Node drives.
type Machine interface {
	// Apply applies consecutive committed entries. An error stops the node.
	Apply(entries []cluster.Entry) error
	// Checkpoint makes the applied state durable and returns its index.
	Checkpoint() (index uint64, err error)
	// Export passes a description of the applied state to start, and then the
	// state itself, in pieces, to send.
	Export(start func(*cluster.State) error, send func(chunk []byte) error) error
	// Import prepares to receive what another core's Export sends.
	Import() (Import, error)
}

// Import is a state on its way in. It has no effect until Install.
type Import interface {
	Add(chunk []byte) error
	// Finish makes what was added durable, and describes it.
	Finish() (*cluster.State, error)
	// Install replaces the applied state, atomically and durably.
	Install() error
	// Close removes what Install did not take.
	Close() error
}

// Config describes a Node.
type Config struct {
	ID      cluster.CoreID
	Server  *transport.Server
	Log     *Log
	Machine Machine
	// Applied is the machine's state at the start.
	Applied *cluster.State
	// Regrouping is how the node's lineage began.
	Regrouping cluster.Regrouping
	// Benched keeps the node out of Raft. It only applies what its log has committed.
	Benched bool
	// RetainBytes of the log are kept for nodes that fall behind. It grows to
	// twice that between checkpoints.
	RetainBytes int64
	// Check refuses a payload that Machine could not apply. It is called on
	// payloads from other nodes, with one function for each connection.
	Check func() func(payload []byte) error
	// OnLeader is called, and must not block, when the leader or term changes.
	OnLeader func()
	// OnSave, if set, is told how long each synced write of the log took.
	OnSave func(time.Duration)
	// Fail is called when the node cannot go on.
	Fail   func(error)
	Clock  func() time.Time
	Logger *slog.Logger
}

// Leadership is who leads, and in which term.
type Leadership struct {
	Leader cluster.CoreID // 0 if unknown
	Term   uint64
}

// Node is a member of the Raft group.
//
// Raft has no goroutine of its own here: whoever has an event takes the lock,
// steps Raft and pumps out the effects. None of those blocks. Writing the log
// and applying it each have a goroutine and a queue.
type Node struct {
	cfg Config
	log *Log
	// Entries travel on appends and proposals on relay, so that neither can delay
	// a heartbeat or a vote on peers.
	peers, appends, relay *transport.Pool
	ctx                   context.Context
	cancel                context.CancelFunc
	wg                    sync.WaitGroup

	leadership atomic.Pointer[Leadership]
	// deliverable is the last entry that is committed and in the local log.
	deliverable atomic.Uint64

	mu        sync.Mutex
	raft      *raft.RawNode
	members   cluster.Membership
	changed   chan struct{} // closed and replaced when members or leadership change
	contacts  map[cluster.CoreID]*contact
	inbound   map[cluster.CoreID]int // the connections that bring each core's messages
	feeds     map[bell.Bell]struct{}
	fed       map[string]int // how many of the feeds go to each address
	clock     logClock
	proposals proposals
	held      bool
	alarm     *time.Timer // for a batch that is held back
	reads     readRounds
	transfers transfers
	vacancy   *vacancy // nil if there is none
	// lastIndex, lastTerm and commit are Raft's, as of the last Ready.
	lastIndex, lastTerm, commit uint64
	// awaited is the last entry whose commit the followers must hear of at once.
	awaited uint64
	// deliveredTerm is the term of the entry at deliverable.
	deliveredTerm uint64
	toSave        workQueue
	toApply       workQueue

	space    atomic.Pointer[Space]
	trimming sync.Mutex

	applying sync.Mutex // held while the machine changes; guards applied
	applied  uint64
}

// NewNode prepares a node and registers its handlers. Start sets it going.
func NewNode(cfg Config) (*Node, error) {
	self, at := cfg.Server.Self(), &cfg.Applied.Position
	n := &Node{
		cfg: cfg, log: cfg.Log, peers: transport.NewPool(self), appends: transport.NewPool(self), relay: transport.NewPool(self),
		members: cfg.Applied.Config.Members, changed: make(chan struct{}),
		contacts: map[cluster.CoreID]*contact{}, inbound: map[cluster.CoreID]int{},
		feeds: map[bell.Bell]struct{}{}, fed: map[string]int{},
		clock: logClock{wall: cfg.Clock}, reads: newReadRounds(), toSave: newWorkQueue(), toApply: newWorkQueue(),
		applied: at.Index, lastIndex: cfg.Log.lastIndex(), commit: max(cfg.Log.meta.commit, at.Index),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.alarm = time.AfterFunc(time.Hour, func() { n.step(func() {}) })
	n.leadership.Store(&Leadership{Term: n.hardState().GetTerm()})
	n.deliverable.Store(at.Index)
	n.space.Store(&Space{RetainBytes: cfg.RetainBytes})

	err := n.clock.resume(n.log, at)
	if err != nil {
		return nil, err
	}
	if n.lastTerm, err = n.log.term(n.lastIndex); err != nil {
		return nil, err
	}
	n.raft, err = raft.NewRawNode(&raft.Config{
		ID: uint64(cfg.ID), Storage: storage{n}, Applied: at.Index, Logger: raftLogger{cfg.Logger},
		HeartbeatTick: heartbeatTicks, ElectionTick: electionTicks,
		PreVote: true, CheckQuorum: true, ReadOnlyOption: raft.ReadOnlySafe,
		AsyncStorageWrites: true, DisableProposalForwarding: true, StepDownOnRemoval: true,
		MaxSizePerMsg: units.MiB, MaxInflightMsgs: 256, MaxInflightBytes: 4 * units.MiB,
		MaxCommittedSizePerReady: 8 * units.MiB, MaxUncommittedEntriesSize: 32 * units.MiB,
	})
	if err != nil {
		return nil, err
	}
	cfg.Server.HandlePerConn(wire.OpRaft, n.newRaftHandler)
	cfg.Server.HandlePerConn(wire.OpPropose, n.newProposeHandler)
	cfg.Server.Handle(wire.OpFollow, n.serveFollow)
	cfg.Server.Handle(wire.OpTransfer, n.serveTransfer)
	return n, nil
}

// Start runs the node until Close.
func (n *Node) Start() {
	n.run(n.saveLoop, n.applyLoop, n.truncateLoop, n.tickLoop)
	n.step(func() {
		if voters := n.members.Voters(); len(voters) == 1 && voters[0].ID == n.cfg.ID && !n.cfg.Benched {
			_ = n.raft.Campaign() // if it cannot now, it will when its timer runs out
		}
	})
}

func (n *Node) run(loops ...func() error) {
	for _, loop := range loops {
		n.wg.Go(func() {
			if err := loop(); err != nil && !errors.Is(err, context.Canceled) {
				n.cfg.Fail(err)
			}
		})
	}
}

// Close stops the node without waiting for it; Wait waits.
func (n *Node) Close() {
	n.cancel()
	n.alarm.Stop()
	n.peers.Close()
	n.appends.Close()
	n.relay.Close()
}

// Wait returns once the node has stopped using its log and machine.
func (n *Node) Wait() {
	n.mu.Lock()
	n.feeds = nil // a step in progress has ended, and no other will start
	n.mu.Unlock()
	n.wg.Wait()
}

// Leadership returns the leader as this node knows it.
func (n *Node) Leadership() Leadership { return *n.leadership.Load() }

// IsLeader reports whether this node believes that it leads.
func (n *Node) IsLeader() bool { return n.Leadership().Leader == n.cfg.ID }

func (n *Node) tickLoop() error {
	ticker := time.NewTicker(tickPeriod)
	defer ticker.Stop()
	var stall stall
	var roll rollCall
	for ticks := 1; !n.cfg.Benched; ticks++ {
		select {
		case <-n.ctx.Done():
			return nil
		case <-ticker.C:
		}
		n.step(func() {
			n.raft.Tick()
			n.proposals.refused = false
			n.expireRead()
			n.expireVacancy()
			n.keepInTouch()
			if !n.reseat() {
				n.promoteLearner()
			}
			n.callRoll(&roll)
			n.yieldIfStuck(&stall)
			n.yieldIfFull()
		})
		if ticks%1000 == 0 {
			n.peers.Prune()
			n.appends.Prune()
			n.relay.Prune()
		}
	}
	return nil
}

// sleep reports whether the node is still open after d.
func (n *Node) sleep(d time.Duration) bool {
	select {
	case <-n.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// step runs event under the lock and carries out what Raft then wants done.
// Once the node is closed it does nothing.
func (n *Node) step(event func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return
	}
	event()
	for {
		for n.raft.HasReady() {
			n.handle(n.raft.Ready())
		}
		if !n.proposeBatch() && !n.issueRead() {
			return
		}
	}
}

func (n *Node) handle(rd raft.Ready) {
	now := n.Leadership()
	if rd.HardState != nil {
		if rd.GetCommit() > n.commit && rd.GetCommit() == n.lastIndex && n.IsLeader() {
			n.proposals.pace.committed(time.Now(), n.proposals.waiting())
		}
		now.Term, n.commit = rd.GetTerm(), rd.GetCommit()
	}
	if rd.SoftState != nil {
		now.Leader = cluster.CoreID(rd.Lead)
	}
	if now != n.Leadership() {
		n.setLeadership(now)
	}
	if !raft.IsEmptySnap(rd.Snapshot) {
		n.acceptTransfer(rd.Snapshot)
	}
	if len(rd.Entries) > 0 {
		last := rd.Entries[len(rd.Entries)-1]
		n.lastIndex, n.lastTerm = last.GetIndex(), last.GetTerm()
		if !n.IsLeader() {
			n.clock.follow(rd.Entries)
		}
	}
	if len(rd.CommittedEntries) > 0 {
		last := rd.CommittedEntries[len(rd.CommittedEntries)-1]
		n.deliveredTerm = last.GetTerm()
		n.deliverable.Store(last.GetIndex())
		n.wakeFeeds()
	}
	for _, state := range rd.ReadStates {
		n.completeRead(state)
	}
	// With asynchronous writes Raft holds back, as the responses of a write,
	// every message that must wait for one.
	for _, m := range rd.Messages {
		switch m.GetTo() {
		case raft.LocalAppendThread:
			n.toSave.push(m)
		case raft.LocalApplyThread:
			n.toApply.push(m)
		default:
			n.send(m)
		}
	}
}

// respond delivers the messages that waited for local work.
func (n *Node) respond(done []*pb.Message) {
	for _, request := range done {
		for _, m := range request.GetResponses() {
			if m.GetTo() == uint64(n.cfg.ID) {
				_ = n.raft.Step(m) // refused only if this node is no longer a member
			} else {
				n.send(m)
			}
		}
	}
}

func (n *Node) setLeadership(now Leadership) {
	before := n.leadership.Swap(&now)
	if now.Leader != 0 || now.Term != before.Term {
		n.vacancy = nil
	}
	if now.Leader != before.Leader && now.Leader != 0 {
		leader, _ := n.members.ByID(now.Leader)
		n.cfg.Logger.Info("new leader", "id", now.Leader, "name", leader.Name, "term", now.Term)
	}
	n.proposals = proposals{} // their proposers send them again
	n.failRead()
	n.announceChange()
	n.wakeFeeds()
	n.cfg.OnLeader()
}

func (n *Node) announceChange() {
	close(n.changed)
	n.changed = make(chan struct{})
}
