package client

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// session is a DB's dealings with one cluster.
type session struct {
	self        wire.Hello // names the cluster and its lineage
	calls, bulk *transport.Pool
	nodes       atomic.Pointer[nodeSet]
	// seen is the newest version that the session has read or written, which
	// every later snapshot must include. newest is one merely known to exist.
	seen, newest atomic.Uint64
	// expiry is the last moment at which it found a key expired, which must stay so.
	expiry atomic.Pointer[moment]
	// timed says that the cluster has format 2, and so has lanes and certifies deadlines.
	timed atomic.Bool
	// cache is nil if there is none; stop ends its goroutines.
	cache *nearCache
	stop  context.CancelFunc
}

// moment is a version, with a log time at which it was the newest.
type moment struct {
	version kv.Version
	logTime kv.Time
}

// nodeSet is never modified once published, and never empty.
type nodeSet struct {
	all []*node
	// preferred are the vnodes, and fallback the cores; both are parts of all.
	preferred, fallback []*node
}

type node struct {
	addr string
	core bool
	peer *transport.Peer
	// healthy is cleared by a failed request and set by a successful probe, so
	// that requests need not find out whether a node is back.
	healthy, probing atomic.Bool
	// doubted is set while the node is asked whether it is there.
	doubted atomic.Bool
}

func newSession(self wire.Hello) *session {
	s := &session{self: self, calls: transport.NewPool(self), bulk: transport.NewPool(self), stop: func() {}}
	s.nodes.Store(new(nodeSet))
	s.expiry.Store(new(moment))
	return s
}

func (s *session) close() {
	s.stop()
	s.calls.Close()
	s.bulk.Close()
}

func raise(v *atomic.Uint64, to kv.Version) {
	for now := v.Load(); now < uint64(to) && !v.CompareAndSwap(now, uint64(to)); now = v.Load() {
	}
}

// heard takes note of a log time in an answer, which only format 2 has.
func (s *session) heard(logTime kv.Time) {
	if logTime != 0 && !s.timed.Load() {
		s.timed.Store(true)
	}
}

// setNodes replaces the nodes, keeping what is known of those that stay.
func (s *session) setNodes(nodes []wire.Node) {
	known := map[string]*node{}
	for _, n := range s.nodes.Load().all {
		known[n.addr] = n
	}
	next := new(nodeSet)
	for _, listed := range nodes {
		n := &node{addr: listed.Addr, core: listed.Role == cluster.RoleCore, peer: s.calls.Peer(listed.Addr)}
		if before := known[n.addr]; before != nil && before.core == n.core && before.peer == n.peer {
			n = before
		}
		if n.core {
			next.fallback = append(next.fallback, n)
		} else {
			next.preferred = append(next.preferred, n)
		}
	}
	next.all = slices.Concat(next.preferred, next.fallback)
	s.nodes.Store(next)
}

// pickNode keeps a transaction on its node for as long as that works.
func (tx *Tx) pickNode() *node {
	if tx.node == nil || !tx.node.healthy.Load() {
		tx.node = tx.session.nodes.Load().pick()
	}
	return tx.node
}

func (set *nodeSet) pick() *node {
	if n := lessBusy(set.preferred); n != nil {
		return boarding(set.preferred, n)
	}
	if n := lessBusy(set.fallback); n != nil {
		return n
	}
	return set.all[rand.IntN(len(set.all))]
}

// lessBusy compares two healthy nodes from a random place on, which spreads load
// and steers it away from a node that has stalled. It returns nil if none is healthy.
func lessBusy(nodes []*node) (best *node) {
	if len(nodes) == 0 {
		return nil
	}
	for i, start := 0, rand.IntN(len(nodes)); i < len(nodes); i++ {
		switch n := nodes[(start+i)%len(nodes)]; {
		case !n.healthy.Load():
		case best == nil:
			best = n
		case n.peer.InFlight() < best.peer.InFlight():
			return n
		default:
			return best
		}
	}
	return best
}

// boarding returns a node to which a write is about to leave, in place of the one
// chosen, unless it is much busier. Sharing that write saves both sides a system call.
func boarding(nodes []*node, chosen *node) *node {
	if !chosen.peer.Boarding() {
		for _, n := range nodes {
			if n.peer.Boarding() && n.healthy.Load() && n.peer.InFlight() < 2*chosen.peer.InFlight()+boardingSlack {
				return n
			}
		}
	}
	return chosen
}

// boardingSlack is the calls in flight by which nodes may differ in any case.
const boardingSlack = 8
