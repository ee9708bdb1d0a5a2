package core

import (
	"cmp"
	"slices"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// termLeap parts a lineage's terms from its parent's, which may go on elsewhere. So two
// entries with one index and term are the same entry, whichever lineage they come from.
const termLeap = 1 << 20

// regroup plans a new lineage for the cores with the given standings. It returns nil unless
// they are a majority of the voters and need those that have moved to be one. complete says
// that every voter is there, and founder is who should start the lineage.
func regroup(present []*wire.Standing) (plan *cluster.Regrouping, founder *wire.Standing, complete bool) {
	present = slices.DeleteFunc(slices.Clone(present), func(s *wire.Standing) bool { return s.Footing == wire.FootingUnsure })
	if len(present) == 0 || slices.ContainsFunc(present, func(s *wire.Standing) bool { return s.Footing == wire.FootingLed }) {
		return nil, nil, false
	}
	// Of two claims to one ID, that of a core in its seat comes first.
	slices.SortFunc(present, func(a, b *wire.Standing) int {
		return cmp.Or(cmp.Compare(a.Core, b.Core), cmp.Compare(b.Footing, a.Footing), b.Last.Compare(a.Last), cmp.Compare(a.Addr, b.Addr))
	})
	present = slices.CompactFunc(present, func(a, b *wire.Standing) bool { return a.Core == b.Core })
	newest := slices.MaxFunc(present, func(a, b *wire.Standing) int {
		return cmp.Or(cmp.Compare(a.Written().Generation, b.Written().Generation), a.Last.Compare(b.Last))
	})
	parent := &newest.Regrouping
	if newest.Written() != parent.Lineage {
		parent = &cluster.Regrouping{Lineage: newest.Written()}
	}
	present = slices.DeleteFunc(present, func(s *wire.Standing) bool { return !s.Fits(parent) })
	members := &slices.MaxFunc(present, func(a, b *wire.Standing) int { return a.Committed.Compare(b.Committed) }).Members

	plan = &cluster.Regrouping{Parent: parent.Lineage}
	voters, seated := 0, 0
	for _, s := range present {
		if core, listed := members.ByID(s.Core); listed && !core.Learner {
			if voters++; s.Seated() && s.Regrouping.Lineage == newest.Regrouping.Lineage {
				seated++
			}
			if s.Last.Compare(plan.Floor) > 0 {
				plan.Floor = s.Last
			}
		}
	}
	for _, s := range present {
		core, listed := members.ByID(s.Core)
		if !listed || !s.Within(plan.Floor) {
			if listed && !core.Learner {
				voters--
			}
			continue
		}
		if founder == nil && !s.Seated() {
			founder = s
		}
		plan.Seats = append(plan.Seats, cluster.Seat{ID: s.Core, Addr: s.Addr, From: s.Written()})
		plan.Term = max(plan.Term, s.Term+termLeap, s.Regrouping.Term+termLeap)
		plan.Lineage.Generation = max(plan.Lineage.Generation, s.Regrouping.Lineage.Generation)
	}
	all := len(members.Voters())
	if 2*voters <= all || 2*seated > all || founder == nil {
		return nil, nil, false
	}
	plan.Lineage = plan.Lineage.Next()
	return plan, founder, voters == all
}

// invited reports whether a later lineage has a seat for a core as it now stands.
func invited(own *wire.Standing, g *cluster.Regrouping) bool {
	seat, found := g.SeatOf(own.Core)
	return found && seat.Addr == own.Addr && seat.From == own.Written() && own.Within(g.Floor) &&
		g.Lineage.Generation > own.Regrouping.Lineage.Generation
}
