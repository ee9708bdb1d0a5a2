package vnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	askTimeout = time.Second
	retryPause = 100 * time.Millisecond
)

// discovery is a cluster that one of its cores has just vouched for.
type discovery struct {
	peer    wire.Hello // that core's greeting
	members cluster.Membership
	core    string // its address
	// given says that --join led to it, and not just an address that the vnode had learned.
	given bool
}

// succeeds reports whether a cluster has taken the place of the one that self is in. That
// it answers at some address is not enough, since any cluster may be started there.
func (d *discovery) succeeds(self *wire.Hello) bool {
	if d.peer.Cluster == self.Cluster { // its cores have moved, or are copies
		return d.given && d.peer.Lineage.Generation > self.Lineage.Generation
	}
	return !d.peer.Origin.IsZero() && (d.given || d.peer.Family() == self.Family())
}

func (n *Node) ask(ctx context.Context, addr string, op wire.Op, request codec.Encodable, reply codec.Decodable) (wire.Hello, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return transport.Ask(ctx, addr, wire.Hello{Credentials: n.cfg.Gate.Credentials()}, op, request, reply)
}

// discover asks the nodes that --join names and those at some learned addresses, and the
// cores that they name. It returns a cluster, and for a vnode that is in one, its own or
// else a successor. Only a core's word counts, because a vnode may outlive its cluster.
func (n *Node) discover(ctx context.Context, learned []string, self *wire.Hello) (best *discovery, err error) {
	type lead struct {
		addr  string
		given bool
	}
	var mu sync.Mutex
	var asking sync.WaitGroup
	var asked []lead
	var visit func(lead, *wire.Hello)
	visit = func(to lead, by *wire.Hello) { // with mu held
		if slices.Contains(asked, to) || len(asked) > cluster.MaxNodes {
			return
		}
		asked = append(asked, to)
		asking.Go(func() {
			var roster wire.Roster
			peer, askErr := n.ask(ctx, to.addr, wire.OpMember, &wire.MemberRequest{Action: wire.MemberList}, &roster)
			mu.Lock()
			defer mu.Unlock()
			if askErr != nil {
				if !errors.Is(err, errUnrelated) {
					err = askErr
				}
				return
			}
			// A node vouches for its own cores, not for whatever has their addresses now.
			found := &discovery{peer: peer, members: roster.Members, core: to.addr, given: to.given && (by == nil || by.Meets(&peer))}
			for _, core := range roster.Members.Addrs() {
				visit(lead{core, found.given}, &peer)
			}
			switch {
			case peer.Role != cluster.RoleCore:
			case self == nil && !found.given, self != nil && !self.Meets(&peer) && !found.succeeds(self):
				err = fmt.Errorf("%s at %s %w, %v; to join that, restart this vnode with its address", peer.Name, to.addr, errUnrelated, peer.Cluster)
			case found.beats(best, self):
				best = found
			}
		})
	}
	mu.Lock()
	for _, addr := range n.cfg.Join {
		visit(lead{addr, true}, nil)
	}
	for _, addr := range learned {
		visit(lead{addr, false}, nil)
	}
	mu.Unlock()
	asking.Wait()
	if best == nil {
		return nil, fmt.Errorf("no core answers: %w", err)
	}
	return best, nil
}

var errUnrelated = errors.New("belongs to another cluster")

func (d *discovery) beats(other *discovery, self *wire.Hello) bool {
	switch {
	case other == nil:
		return true
	case d.peer.Meets(&other.peer): // a core of the release of format 1 cannot tell its lineage
		return cmp.Or(cmp.Compare(d.peer.Reads, other.peer.Reads), cmp.Compare(d.members.Epoch, other.members.Epoch)) > 0
	case self != nil && (self.Meets(&d.peer) || self.Meets(&other.peer)):
		return self.Meets(&d.peer)
	case d.peer.Cluster == other.peer.Cluster:
		return d.peer.Lineage.Generation > other.peer.Lineage.Generation
	}
	// A core that has lost its disk may have founded a cluster of one.
	return len(d.members.Cores) > len(other.members.Cores)
}

// checkName refuses a name that a running node has: partitions are owned by name.
func (n *Node) checkName(ctx context.Context, found *discovery) error {
	var topology wire.Topology
	if _, err := n.ask(ctx, found.core, wire.OpTopology, wire.Empty{}, &topology); err != nil {
		return nil //nolint:nilerr // a name used twice wastes memory but breaks nothing
	}
	for _, node := range topology.Nodes {
		if node.Name != n.self.Name || node.Addr == n.self.Addr {
			continue
		}
		peer, err := n.ask(ctx, node.Addr, wire.OpPing, wire.Empty{}, wire.Empty{})
		if node.Role == cluster.RoleCore || err == nil && peer.Name == node.Name {
			return fmt.Errorf("the name %s is taken by the %v at %s; choose another with --name", node.Name, node.Role, node.Addr)
		}
	}
	return nil
}
