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
// they are a majority of the voters, and cannot elect a leader as they are. complete says
// that every voter is there, and founder is who should start the lineage.
func regroup(present []*wire.Standing) (plan *cluster.Regrouping, founder *wire.Standing, complete bool) {
	if slices.ContainsFunc(present, func(s *wire.Standing) bool { return s.Footing == wire.FootingLed }) {
		return nil, nil, false
	}
	present, parent := kindred(present)
	if len(present) == 0 {
		return nil, nil, false
	}
	members := &slices.MaxFunc(present, func(a, b *wire.Standing) int { return a.Committed.Compare(b.Committed) }).Members
	nonVoter := func(s *wire.Standing) bool {
		core, listed := members.ByID(s.Core)
		return !listed || core.Learner
	}
	voters, all := slices.DeleteFunc(slices.Clone(present), nonVoter), len(members.Voters())
	if len(voters) == 0 || canElect(voters, all) {
		return nil, nil, false
	}
	floor := slices.MaxFunc(voters, func(a, b *wire.Standing) int { return a.Last.Compare(b.Last) }).Last
	forebears := append([]cluster.Forebear{{Lineage: parent.Lineage, Floor: floor}}, parent.Forebears...)
	plan = &cluster.Regrouping{Forebears: forebears[:min(len(forebears), cluster.MaxForebears)]}
	votes := 0
	for _, s := range present {
		if _, listed := members.ByID(s.Core); !listed || !s.Within(floor) {
			continue
		}
		if !nonVoter(s) {
			votes++
		}
		if founder == nil || founder.Seated() && !s.Seated() {
			founder = s
		}
		plan.Seats = append(plan.Seats, cluster.Seat{ID: s.Core, Addr: s.Addr, From: s.Written(), Committed: s.Committed.Index})
		plan.Term = max(plan.Term, s.Term+termLeap, s.Regrouping.Term+termLeap)
		plan.Lineage.Generation = max(plan.Lineage.Generation, s.Regrouping.Lineage.Generation)
	}
	if 2*votes <= all {
		return nil, nil, false
	}
	plan.Lineage = plan.Lineage.Next()
	return plan, founder, votes == all
}

// kindred returns the newest history among some cores, and one core for each ID whose log
// is a part of it, in the order of their IDs.
func kindred(present []*wire.Standing) (kin []*wire.Standing, history *cluster.Regrouping) {
	kin = slices.DeleteFunc(slices.Clone(present), func(s *wire.Standing) bool { return s.Footing == wire.FootingUnsure })
	if len(kin) == 0 {
		return nil, nil
	}
	// Of two claims to one ID, that of a core in its seat comes first.
	slices.SortFunc(kin, func(a, b *wire.Standing) int {
		return cmp.Or(cmp.Compare(a.Core, b.Core), cmp.Compare(b.Footing, a.Footing), b.Last.Compare(a.Last), cmp.Compare(a.Addr, b.Addr))
	})
	kin = slices.CompactFunc(kin, func(a, b *wire.Standing) bool { return a.Core == b.Core })
	newest := slices.MaxFunc(kin, func(a, b *wire.Standing) int {
		return cmp.Or(cmp.Compare(a.Written().Generation, b.Written().Generation), a.Last.Compare(b.Last))
	})
	history = &cluster.Regrouping{Lineage: newest.Written()}
	for _, s := range kin {
		if known := s.Regrouping.Before(history.Lineage); len(known) > len(history.Forebears) {
			history.Forebears = known
		}
	}
	return slices.DeleteFunc(kin, func(s *wire.Standing) bool { return !s.Fits(history) }), history
}

// canElect reports whether a majority of all voters is seated in one lineage, with a core
// among them that may lead it.
func canElect(voters []*wire.Standing, all int) bool {
	return slices.ContainsFunc(voters, func(candidate *wire.Standing) bool {
		g, votes := &candidate.Regrouping, 0
		for _, s := range voters {
			if s.Seated() && s.Regrouping.Lineage == g.Lineage {
				votes++
			}
		}
		return candidate.Seated() && candidate.Last.Compare(g.Floor()) >= 0 && 2*votes > all
	})
}

// invited reports whether a later lineage has a seat for a core as it now stands.
func invited(own *wire.Standing, g *cluster.Regrouping) bool {
	seat, found := g.SeatOf(own.Core)
	return found && seat.Addr == own.Addr && seat.From == own.Written() && own.Within(g.Floor()) &&
		g.Lineage.Generation > own.Regrouping.Lineage.Generation
}
