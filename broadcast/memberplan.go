package broadcast

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// memberPlan takes a member request to its end, one step at a time. Each step
// starts from the membership as it then is, under the node's lock.
type memberPlan struct {
	node *Node
	req  *wire.MemberRequest
	// begun says that this node, as leader, has acted on the request.
	begun bool
}

func refuse(format string, args ...any) (bool, error) {
	return false, wire.Errorf(wire.CodeRefused, format, args...)
}

func refuseCopy(of cluster.Core) (bool, error) {
	return refuse("%v", cluster.CopyError(of.Name, of.Addr))
}

// advance reports whether the request is fulfilled, and otherwise works on it
// if this node leads.
func (p *memberPlan) advance() (done bool, err error) {
	n, req := p.node, p.req
	leader := n.Leadership().Leader
	switch {
	case req.Action == wire.MemberJoin && n.members.Removed(req.ID):
		// Removal is for good, so any core that knows of it may say so.
		return refuse("%v", cluster.RemovedError(req.Name))
	case req.Action == wire.MemberLead && req.Name == "" && p.begun && !n.IsLeader():
		return leader != 0, nil
	case !n.IsLeader() || !n.committedInTerm() || req.ID > n.members.LastID || n.reseat():
		return false, nil
	}
	defer func() { p.begun = true }()
	switch req.Action {
	case wire.MemberAdd, wire.MemberJoin:
		return p.admit()
	case wire.MemberRemove:
		return p.remove()
	case wire.MemberLead:
		return p.lead()
	default:
		return true, nil
	}
}

// admit gives a name and address a place, or binds a place to a data directory.
func (p *memberPlan) admit() (bool, error) {
	n, req := p.node, p.req
	if err := cluster.CheckName(req.Name); err != nil {
		return refuse("%v", err)
	}
	if err := cluster.CheckAddr(req.Addr); err != nil {
		return refuse("%v", err)
	}
	want := cluster.Core{ID: n.members.LastID + 1, Name: req.Name, Addr: req.Addr, Learner: true}
	if req.Action == wire.MemberJoin {
		want.Disk = req.Disk
	}
	place, found := n.members.Find(func(c cluster.Core) bool { return want.Disk != 0 && c.Disk == want.Disk })
	if !found {
		place, found = n.members.Find(func(c cluster.Core) bool { return c.Disk == 0 && c.Name == req.Name })
	}
	if found {
		want.ID, want.Learner = place.ID, place.Learner
	}

	other, taken := n.members.Find(func(c cluster.Core) bool { return c.ID != want.ID && (c.Name == req.Name || c.Addr == req.Addr) })
	switch {
	case taken && req.Action == wire.MemberJoin && !found && other.Disk != 0:
		return refuse("core %[1]s at %[2]s is already a member, with another data directory. If its disk was wiped or lost, it has forgotten "+
			"its votes and cannot resume under its old ID: run `durclient member remove %[1]s`, then start it again with --join", other.Name, other.Addr)
	case taken:
		return refuse("core %s at %s is already a member; choose another name and address, or remove it first", other.Name, other.Addr)
	case req.ID != 0 && req.ID != want.ID:
		return refuse("the data directory of %s is not that of core %d", req.Name, req.ID)
	case found && n.heldElsewhere(place.ID, req.Addr):
		return refuseCopy(place)
	case !found && len(n.members.Cores) >= cluster.MaxCores:
		return refuse("the cluster has %d cores; the limit is %d", len(n.members.Cores), cluster.MaxCores)
	case place == want:
		return true, nil
	}
	n.proposeMembers(want.ID, n.members.With(want))
	return false, nil
}

func (p *memberPlan) remove() (bool, error) {
	n := p.node
	core, found := n.members.ByName(p.req.Name)
	if !found || n.members.Removed(p.req.ID) { // its name may have gone to another since
		if p.begun || n.members.Removed(p.req.ID) {
			return true, nil
		}
		return refuse("no core is named %q", p.req.Name)
	}
	next := n.members.Without(core.ID)
	voters, up := next.Voters(), 0
	for _, voter := range voters {
		if n.responsive(voter.ID) {
			up++
		}
	}
	switch {
	case p.req.Addr != "" && n.heldElsewhere(core.ID, p.req.Addr):
		return refuseCopy(core)
	case len(voters) == 0:
		return refuse("%s is the only voting core; add another first", core.Name)
	case 2*up <= len(voters):
		// Not a refusal for good: a new leader may not have heard from everyone yet.
		return false, wire.Errorf(wire.CodeUnavailable, "without %s only %d of %d voting cores would be up, which is no majority", core.Name, up, len(voters))
	case core.ID == n.cfg.ID: // the next leader does it
		n.raft.TransferLeader(uint64(n.successor()))
	default:
		n.proposeMembers(core.ID, next)
	}
	return false, nil
}

func (p *memberPlan) lead() (bool, error) {
	n := p.node
	target := n.successor()
	if p.req.Name != "" {
		core, found := n.members.ByName(p.req.Name)
		switch {
		case !found:
			return refuse("no core is named %q", p.req.Name)
		case core.ID == n.cfg.ID:
			return true, nil
		case core.Learner:
			return refuse("%s is still a learner", core.Name)
		case !n.responsive(core.ID):
			return false, wire.Errorf(wire.CodeUnavailable, "%s is not answering the leader", core.Name)
		}
		target = core.ID
	}
	if target == 0 {
		return refuse("no other voting core is up")
	}
	n.raft.TransferLeader(uint64(target))
	return false, nil
}
