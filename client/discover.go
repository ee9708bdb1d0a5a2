package client

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// The nodes are listed again every refreshPeriod. Those that are being avoided
	// are probed then and after a failed request, at most every probePeriod.
	refreshPeriod = time.Second
	probePeriod   = 100 * time.Millisecond
	askTimeout    = 2 * time.Second
	// warmTimeout is how long a new session waits for its slower nodes.
	warmTimeout = 250 * time.Millisecond
)

// answer is what one node says of its cluster.
type answer struct {
	addr     string
	peer     wire.Hello
	topology wire.Topology
	err      error
}

// survey asks the nodes at addrs all at once, whatever their cluster. Each
// address yields one answer.
func (db *DB) survey(ctx context.Context, addrs []string) <-chan answer {
	answers := make(chan answer, len(addrs))
	for _, addr := range addrs {
		go func() {
			ctx, cancel := context.WithTimeout(ctx, askTimeout)
			defer cancel()
			a := answer{addr: addr}
			a.peer, a.err = transport.Ask(ctx, addr, wire.Hello{Credentials: db.credentials}, wire.OpTopology, wire.Empty{}, &a.topology)
			answers <- a
		}()
	}
	return answers
}

// connect starts a session with the first seed to answer. It waits for nodes that
// are there but not ready, and not for addresses where nothing listens.
func (db *DB) connect(ctx context.Context) (*session, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for began := time.Now(); ; db.pause(ctx, probePeriod) {
		var failure error
		worthWaiting := false
		answers := db.survey(ctx, db.seeds)
		for range db.seeds {
			a := <-answers
			if a.err == nil {
				return db.startSession(ctx, &a), nil
			}
			if !transport.Hopeless(a.err) {
				failure, worthWaiting = a.err, true
			} else if failure == nil || !worthWaiting && wire.CodeOf(a.err) == wire.CodeDenied {
				failure = a.err
			}
		}
		if ctx.Err() != nil {
			return nil, fmt.Errorf("%w: %s (%w)", ErrUnavailable, failure.Error(), ctx.Err())
		}
		if !worthWaiting || time.Since(began) >= db.opts.retryTimeout {
			return nil, fmt.Errorf("%w: %s", kindOf(failure), failure.Error())
		}
	}
}

func (db *DB) startSession(ctx context.Context, a *answer) *session {
	s := newSession(wire.Hello{Cluster: a.peer.Cluster, Lineage: a.peer.Lineage, Credentials: db.credentials})
	db.learn(s, &a.topology)
	probed := make(chan struct{})
	probes := db.probe(s)
	go func() {
		probes.Wait()
		close(probed)
	}()
	select {
	case <-probed:
	case <-ctx.Done():
	case <-time.After(warmTimeout):
	}
	if db.opts.cached {
		db.startCache(s)
	}
	return s
}

func (db *DB) learn(s *session, topology *wire.Topology) {
	raise(&s.newest, topology.Version)
	s.heard(topology.Time)
	var nodes []wire.Node
	if !db.opts.direct {
		nodes = topology.Nodes
	}
	// The seeds always stay, if only as a last resort: the addresses that the
	// nodes advertise may not be reachable from here.
	for _, addr := range db.seeds {
		if !slices.ContainsFunc(nodes, func(n wire.Node) bool { return n.Addr == addr }) {
			role := cluster.RoleCore
			if db.opts.direct {
				role = cluster.RoleVnode
			}
			nodes = append(nodes, wire.Node{Role: role, Addr: addr})
		}
	}
	s.setNodes(nodes)
	s.calls.Prune()
	s.bulk.Prune()
}

// avoid takes a node out of use until a probe finds it well.
func (db *DB) avoid(n *node) {
	n.healthy.Store(false)
	db.trouble.Ring()
}

// probe tries each avoided node with a read of no keys, which succeeds only if the
// node is in touch with the cores.
func (db *DB) probe(s *session) *sync.WaitGroup {
	probes := new(sync.WaitGroup)
	for _, n := range s.nodes.Load().all {
		if n.healthy.Load() || n.probing.Swap(true) {
			continue
		}
		probes.Go(func() {
			defer n.probing.Store(false)
			request := &wire.ReadRequest{When: wire.When{Mode: wire.Fresh, MaxStale: refreshPeriod}}
			if n.peer.Call(db.ctx, readTimeout, wire.OpRead, request, new(wire.ReadReply)) == nil {
				n.healthy.Store(true)
			}
		})
	}
	return probes
}

// trackNodes keeps the list of nodes and their health up to date, until Close.
func (db *DB) trackNodes() {
	refreshed := time.Now()
	for db.ctx.Err() == nil {
		select {
		case <-db.ctx.Done():
			return
		case <-db.trouble:
		case <-time.After(refreshPeriod):
		}
		s := db.session.Load()
		db.probe(s)
		db.pause(db.ctx, probePeriod)
		healthy := slices.DeleteFunc(slices.Clone(s.nodes.Load().all), func(n *node) bool { return !n.healthy.Load() })
		switch {
		case time.Since(refreshed) < refreshPeriod:
			continue
		case len(healthy) > 0:
			db.refresh(s, healthy[rand.IntN(len(healthy))])
		default:
			db.rediscover(s)
		}
		refreshed = time.Now()
		db.probe(db.session.Load())
	}
}

func (db *DB) refresh(s *session, n *node) {
	var topology wire.Topology
	if err := n.peer.Call(db.ctx, askTimeout, wire.OpTopology, wire.Empty{}, &topology); err != nil {
		db.avoid(n)
		return
	}
	db.learn(s, &topology)
}

// rediscover asks every known address when no node is of use. It starts a new
// session only if no core of the old one answers, and a seed is of another cluster or
// of cores that have regrouped. An address that was merely learned may since have gone
// to any cluster at all.
func (db *DB) rediscover(s *session) {
	var addrs []string
	for _, n := range s.nodes.Load().all {
		addrs = append(addrs, n.addr)
	}
	var other *answer
	answers := db.survey(db.ctx, addrs)
	for range addrs {
		switch a := <-answers; {
		case a.err != nil:
		case !a.peer.Meets(&s.self):
			if slices.Contains(db.seeds, a.addr) && (a.peer.Cluster != s.self.Cluster || a.peer.Lineage.Generation > s.self.Lineage.Generation) {
				other = &a
			}
		case a.peer.Role == cluster.RoleCore:
			db.learn(s, &a.topology)
			return
		}
	}
	if other != nil {
		next := db.startSession(db.ctx, other)
		if next.self.Cluster == s.self.Cluster {
			raise(&next.seen, min(kv.Version(s.seen.Load()), other.topology.Version))
		}
		db.session.Store(next)
		s.close()
	}
}
