package vnode

import (
	"context"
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
	cluster cluster.ID
	members cluster.Membership
	core    string // that core's address
}

func (n *Node) ask(ctx context.Context, addr string, op wire.Op, request codec.Encodable, reply codec.Decodable) (wire.Hello, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return transport.Ask(ctx, addr, wire.Hello{Credentials: n.cfg.Gate.Credentials()}, op, request, reply)
}

// discover asks the nodes at addrs, and the cores that they name, for a cluster:
// prefer, if any core of it answers. Only a core's word counts, because a vnode
// may outlive its cluster.
func (n *Node) discover(ctx context.Context, addrs []string, prefer cluster.ID) (best *discovery, err error) {
	var mu sync.Mutex
	var asking sync.WaitGroup
	var asked []string
	var visit func(addr string)
	visit = func(addr string) { // with mu held
		if slices.Contains(asked, addr) || len(asked) > cluster.MaxNodes {
			return
		}
		asked = append(asked, addr)
		asking.Go(func() {
			var roster wire.Roster
			peer, askErr := n.ask(ctx, addr, wire.OpMember, &wire.MemberRequest{Action: wire.MemberList}, &roster)
			mu.Lock()
			defer mu.Unlock()
			if askErr != nil {
				err = askErr
				return
			}
			for _, core := range roster.Members.Addrs() {
				visit(core)
			}
			if found := (&discovery{peer.Cluster, roster.Members, addr}); peer.Role == cluster.RoleCore && found.beats(best, prefer) {
				best = found
			}
		})
	}
	mu.Lock()
	for _, addr := range addrs {
		visit(addr)
	}
	mu.Unlock()
	asking.Wait()
	if best == nil {
		return nil, fmt.Errorf("no core answers: %w", err)
	}
	return best, nil
}

func (d *discovery) beats(other *discovery, prefer cluster.ID) bool {
	switch {
	case other == nil:
		return true
	case d.cluster == other.cluster:
		return d.members.Epoch > other.members.Epoch
	case d.cluster == prefer || other.cluster == prefer:
		return d.cluster == prefer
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
