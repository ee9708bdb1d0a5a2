package admin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// A node of the release of format 1 serves none of the later requests, and leaves out of
// its survey what the other nodes say of their releases.

const describeTimeout = 2 * time.Second

// describe asks the nodes at addrs for their own status. Those that fail to answer have
// no name.
func (c Cluster) describe(ctx context.Context, addrs []string) []wire.NodeStatus {
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	nodes := make([]wire.NodeStatus, len(addrs))
	var asking sync.WaitGroup
	for i, addr := range addrs {
		asking.Go(func() {
			var own wire.NodeStatus
			if _, err := transport.Ask(ctx, addr, wire.Hello{Credentials: c.Credentials}, wire.OpNodeStatus, wire.Empty{}, &own); err == nil {
				nodes[i] = own
				nodes[i].ReadsFormat = max(own.ReadsFormat, cluster.Format1)
			}
		})
	}
	asking.Wait()
	return nodes
}

// completeFormat1 asks the nodes of such a survey themselves. It returns the addresses
// of those of a later release.
func (c Cluster) completeFormat1(ctx context.Context, status *wire.Status) (later []string) {
	status.Format = cluster.Format1
	addrs := slices.Clone(c.Addrs)
	for _, node := range status.Nodes {
		if !c.Direct && node.State != wire.StateDown {
			addrs = append(addrs, node.Addr)
		}
	}
	for i, own := range c.describe(ctx, addrs) {
		if at := slices.IndexFunc(status.Nodes, func(n wire.NodeStatus) bool { return n.Node == own.Node }); at >= 0 {
			if status.Nodes[at] = own; own.ReadsFormat > cluster.Format1 {
				later = append(later, addrs[i])
			}
		}
	}
	return later
}

// pastFormat1 returns c with only addresses of nodes that serve the later requests. If
// there is none, the error names the nodes to upgrade.
func (c Cluster) pastFormat1(ctx context.Context) (Cluster, error) {
	status, err := c.Status(ctx)
	if err != nil || status.Format > cluster.Format1 {
		return c, err
	}
	if c.Addrs = c.completeFormat1(ctx, status); len(c.Addrs) == 0 {
		known := slices.DeleteFunc(status.Nodes, func(n wire.NodeStatus) bool { return n.ReadsFormat == 0 && n.State != wire.StateDown })
		return c, cmp.Or(wire.CheckUpgrade(known, cluster.Format2), errNoneUpgraded)
	}
	return c, nil
}

var errNoneUpgraded error = wire.Errorf(wire.CodeUnavailable, "no upgraded node answers")
