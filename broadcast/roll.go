package broadcast

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// lostAfter is how long a core may be silent before the leader logs its loss.
const lostAfter = 2 * electionTicks * tickPeriod

// rollCall is what a leader has said of the other cores in its term.
type rollCall struct {
	term uint64
	// since is when each was first expected to answer.
	since map[cluster.CoreID]time.Time
	lost  map[cluster.CoreID]bool
}

// callRoll logs each core that the leader loses or regains.
func (n *Node) callRoll(roll *rollCall) {
	if !n.IsLeader() {
		return
	}
	if term := n.Leadership().Term; term != roll.term {
		*roll = rollCall{term: term, since: map[cluster.CoreID]time.Time{}, lost: map[cluster.CoreID]bool{}}
	}
	for _, core := range n.members.Cores {
		if core.ID == n.cfg.ID || core.Disk == 0 {
			continue
		}
		if roll.since[core.ID].IsZero() {
			roll.since[core.ID] = time.Now()
		}
		c := n.contacts[core.ID]
		switch lost := time.Since(roll.since[core.ID]) > lostAfter && (c == nil || time.Since(c.heard) > lostAfter); {
		case lost == roll.lost[core.ID]:
		case lost:
			roll.lost[core.ID] = true
			n.cfg.Logger.Warn("lost a core: it is unreachable", "name", core.Name, "addr", core.Addr)
		default:
			delete(roll.lost, core.ID)
			n.cfg.Logger.Info("regained a core: it is reachable again", "name", core.Name, "addr", core.Addr)
		}
	}
}

// logChange says what the leader has done to one core.
func (n *Node) logChange(id cluster.CoreID, from, to *cluster.Membership) {
	before, existed := from.ByID(id)
	after, exists := to.ByID(id)
	switch {
	case !n.IsLeader():
	case !exists:
		n.cfg.Logger.Info("removed a core", "name", before.Name, "addr", before.Addr, "id", id)
	case !existed:
		n.cfg.Logger.Info("added a core, as a learner", "name", after.Name, "addr", after.Addr, "id", id)
	case before.Learner && !after.Learner:
		n.cfg.Logger.Info("a core has caught up and votes", "name", after.Name, "addr", after.Addr, "id", id)
	}
}
