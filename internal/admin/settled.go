package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var errNoLeader = errors.New("there is no leader")

// AwaitLeader returns the leader's name, once there is one that accept agrees to.
func (c Cluster) AwaitLeader(ctx context.Context, accept func(name string) bool) (string, error) {
	status, err := c.Await(ctx, func(status *wire.Status) error {
		if status.Leader == "" || !accept(status.Leader) {
			return errNoLeader
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return status.Leader, nil
}

// Settled returns a check for Await. It is satisfied when there is a leader and
// each of the named nodes serves: a core as a voter, and an owning vnode with its
// even share of the partitions loaded, as far as they fit.
func Settled(names ...string) func(*wire.Status) error {
	return func(status *wire.Status) error {
		if status.Leader == "" {
			return errNoLeader
		}
		var owners, owned uint64
		for _, node := range status.Nodes {
			if node.Role == cluster.RoleVnode {
				owners++
				owned += node.Partitions
			}
		}
		total := uint64(status.Settings.Partitions)
		for _, name := range names {
			i := slices.IndexFunc(status.Nodes, func(node wire.NodeStatus) bool { return node.Name == name })
			if i < 0 {
				return fmt.Errorf("%s has not joined", name)
			}
			switch node := &status.Nodes[i]; {
			case node.State != wire.StateReady && node.State != wire.StateOverflow:
				return fmt.Errorf("%s is %s", name, node.State)
			case node.Role == cluster.RoleVnode && (owned != total || node.Partitions < total/owners || node.Partitions > (total+owners-1)/owners):
				return fmt.Errorf("%s does not have its share of the partitions yet", name)
			}
		}
		return nil
	}
}
