// Package service is what cores and vnodes offer to clients: reads at a
// snapshot that is fresh enough, commits, and questions about the cluster.
//
// A read that memory can answer is served on its connection's goroutine. All
// other work is admitted against a budget, and refused as overload beyond it.
package service

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

const (
	// taskBytes is what a goroutine that serves a request is charged.
	taskBytes = 4 * units.KiB
	// drainTimeout is how long a stopping node waits for its requests.
	drainTimeout = 2 * time.Second
)

// Log is a node's access to the atomic broadcast.
type Log interface {
	Propose(payload []byte) (sent bool)
	ReadIndex(ctx context.Context) (uint64, error)
	Leadership() broadcast.Leadership
	DiskFull() bool
	ChangeMembers(ctx context.Context, req *wire.MemberRequest) (wire.Roster, error)
}

// Backend reads a node's keys. items has a zero item for each key, and those
// past wire.ReplyBytes may be left so.
type Backend interface {
	// TryRead answers from memory, without blocking, or reports that it cannot.
	TryRead(snapshot kv.Version, keys [][]byte, items []kv.Item) bool
	// Read waits for the snapshot and goes wherever the keys are.
	Read(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error
	// Scan waits for the snapshot and returns a page of about wire.ReplyBytes at most.
	Scan(ctx context.Context, snapshot kv.Version, scan *kv.Scan) (kv.Page, error)
	// Describe fills in what only the backend knows. It may replace StateReady.
	Describe(status *wire.NodeStatus)
}

// Config describes a Service.
type Config struct {
	Server  *transport.Server
	Replica *replica.Replica
	Backend Backend
	// Prefetch, if set, is told of keys that the backend is about to be asked for.
	Prefetch func(keys [][]byte)
	// Placed, if set, says whether a configuration has this node at its address. Until one
	// does the node serves nothing, since the other addresses there may be of its originals.
	Placed func(*cluster.Config) bool
	// Clock is the node's best idea of the time.
	Clock func() time.Time
	// Alive returns the nodes that gossip believes to be up.
	Alive func() []wire.Node
	// BufferBytes bounds the commits that await a verdict and, separately, the
	// other requests in progress. Shared results may take twice as much.
	BufferBytes int64
}

// Service serves clients on one node.
type Service struct {
	cfg   Config
	name  string
	log   Log
	ctx   context.Context
	peers *transport.Pool

	commits   *committer
	lanes     lanes
	turns     turns
	freshness *freshness
	results   *results
	tasks     transport.Budget
	pages     chan struct{}
	draining  atomic.Bool
	closing   sync.RWMutex // see whileOpen
	metrics   *Metrics
	term      atomic.Uint64 // the last in which a leader was known
	refusals  refusals
	wg        sync.WaitGroup
}

// New registers the service's handlers and makes it the replica's observer.
// It runs from Start until the server is closed.
func New(cfg Config) *Service {
	server := cfg.Server
	s := &Service{
		cfg: cfg, name: server.Self().Name, ctx: server.Context(), peers: transport.NewPool(server.Self()),
		tasks: transport.Budget{Limit: cfg.BufferBytes}, freshness: newFreshness(), metrics: newMetrics(),
		results: newResults(cfg.Replica, 2*cfg.BufferBytes), pages: newPages(cfg.BufferBytes),
	}
	s.commits = newCommitter(s)
	cfg.Replica.Observe(s.commits)
	cfg.Replica.OnTurn = s.announce
	server.HandlePerConn(wire.OpRead, s.newReadHandler)
	server.HandlePerConn(wire.OpCommit, s.commits.newHandler)
	server.Handle(wire.OpScan, s.serveScan)
	server.Handle(wire.OpChanges, s.serveChanges)
	server.Handle(wire.OpGetResult, s.results.serveGet)
	server.Handle(wire.OpPutResult, s.results.servePut)
	server.Handle(wire.OpTopology, s.serveTopology)
	server.Handle(wire.OpNodeStatus, s.serveNodeStatus)
	server.Handle(wire.OpStatus, s.serveStatus)
	server.Handle(wire.OpVerify, s.serveVerify)
	server.Handle(wire.OpDigest, s.serveDigest)
	server.Handle(wire.OpMember, s.serveMember)
	server.Handle(wire.OpUpgrade, s.serveUpgrade)
	server.Handle(wire.OpAdd, s.serveAdd)
	server.Handle(wire.OpLane, s.serveLane)
	server.Handle(wire.OpTurn, s.serveTurn)
	server.Handle(wire.OpConfirm, s.serveConfirm)
	server.Handle(wire.OpTimeOf, s.serveTimeOf)
	server.Handle(wire.OpCompact, s.serveCompact)
	server.Screen = s.screen
	return s
}

// Start runs the service on the given log. It must precede the first request.
func (s *Service) Start(log Log) {
	s.log = log
	s.wg.Go(s.commits.run)
	s.wg.Go(func() { s.freshness.run(s.ctx, log, s.cfg.Replica) })
	context.AfterFunc(s.ctx, s.peers.Close)
}

// LeaderChanged has whatever was on its way to the old leader sent again. It
// does not block.
func (s *Service) LeaderChanged() {
	if now := s.log.Leadership(); now.Leader != 0 && s.term.Swap(now.Term) != now.Term {
		s.metrics.LeaderChanges.Inc()
	}
	s.commits.leaderChanged.Ring()
	s.freshness.wanted.Ring()
}

// Go answers req from a goroutine of its own, which is charged heldBytes and
// has until timeout. work must not use req.
func (s *Service) Go(req *transport.Request, heldBytes int, timeout time.Duration, work func(ctx context.Context) (codec.Encodable, error)) error {
	done, err := req.Pace()
	if err != nil {
		return err
	}
	charge := taskBytes + heldBytes
	if !s.tasks.Take(charge) {
		done()
		s.metrics.Overloads.Inc()
		return wire.Errorf(wire.CodeOverloaded, "%s has too many requests in progress", s.name)
	}
	responder := req.Later()
	s.wg.Go(func() {
		defer done()
		defer s.tasks.Give(charge)
		ctx, cancel := context.WithTimeout(s.ctx, timeout)
		defer cancel()
		if reply, err := work(ctx); err != nil {
			responder.Fail(err)
		} else {
			responder.Reply(reply)
		}
	})
	return nil
}

// serving returns the applied state, or why this node takes no new work.
func (s *Service) serving() (*replica.Applied, error) {
	applied := s.cfg.Replica.Applied()
	switch {
	case applied.Config == nil:
		return nil, wire.Errorf(wire.CodeUnavailable, "%s is starting", s.name)
	case !s.placed(applied):
		return nil, wire.Errorf(wire.CodeUnavailable, "%s is starting: the cluster does not list it at this address yet", s.name)
	case s.draining.Load():
		return nil, wire.Errorf(wire.CodeUnavailable, "%s is stopping", s.name)
	}
	return applied, nil
}

func (s *Service) placed(applied *replica.Applied) bool {
	return applied.Config != nil && (s.cfg.Placed == nil || s.cfg.Placed(applied.Config))
}

// Drain turns new work away, and waits a short while for the work in progress.
func (s *Service) Drain() {
	s.draining.Store(true)
	ctx, cancel := context.WithTimeout(s.ctx, drainTimeout)
	defer cancel()
	for ctx.Err() == nil && s.tasks.Used()+s.commits.budget.Used() > 0 {
		time.Sleep(2 * time.Millisecond)
	}
	s.cfg.Server.Flush(ctx)
}

// Wait returns once the service has stopped, after its server has.
func (s *Service) Wait() {
	s.wg.Wait()
	s.closing.Lock()
	defer s.closing.Unlock()
	s.draining.Store(true)
}
