package core

import (
	"context"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/partition"
)

const placementPeriod = 100 * time.Millisecond

// placeOwners returns the chore that keeps the partitions spread over the
// vnodes. Every core watches, so that a new leader knows how long an owner has
// been down; only the leader proposes, and the log decides.
func (m *member) placeOwners() func(context.Context) error {
	roll := partition.NewRoll(m.cfg.OwnerGrace)
	var proposedEpoch uint64
	var proposedAt time.Time
	return func(context.Context) error {
		config := m.replica.Applied().Config
		if config == nil {
			return nil
		}
		var alive []string
		for _, node := range m.gossip.Alive() {
			if node.Role == cluster.RoleVnode {
				alive = append(alive, node.Name)
			}
		}
		current := &config.Ownership
		owners := roll.Call(time.Now(), alive, current.Owners)
		next := cluster.Ownership{Epoch: current.Epoch + 1, Owners: partition.Rebalance(current.Owners, owners)}
		underWay := next.Epoch == proposedEpoch && time.Since(proposedAt) < time.Second
		if m.node.IsLeader() && !underWay && !slices.Equal(next.Owners, current.Owners) && m.node.Propose(replica.OwnershipPayload(&next)) {
			proposedEpoch, proposedAt = next.Epoch, time.Now()
			m.log.Info("moving partitions", "owners", owners)
		}
		return nil
	}
}
