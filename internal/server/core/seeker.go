package core

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const (
	seekPeriod = 200 * time.Millisecond
	// absencePatience is how long a majority waits for the other voters before it regroups
	// without them, and how long a core is without a leader before it turns to another lineage.
	absencePatience = 3 * time.Second
	explainPeriod   = 10 * time.Second
)

// seeker finds a seat for a core that has moved, or that others have moved away from.
//
// A core at a new address may be a copy, with votes and entries missing. So it takes no
// part in Raft under its ID. It first makes sure that nobody is in its seat. If the others
// have a leader, it then has its ID removed and joins under a new one, keeping its data.
// If they need it for a majority, they all regroup in a new lineage.
type seeker struct {
	member  *member
	callers callers
	// cleared says that a benched core has found its seat empty.
	cleared atomic.Bool

	vacancies map[string]vacancy
	// led is when the core last had a leader, and gathered since when it could regroup.
	led, gathered, explained time.Time
}

func newSeeker(m *member) *seeker {
	s := &seeker{member: m, callers: callers{byAddr: map[string]time.Time{}}, vacancies: map[string]vacancy{}, led: time.Now()}
	s.explained = time.Now().Add(2*time.Second - explainPeriod) // most moves are over by then
	m.server.Handle(wire.OpStanding, s.serveStanding)
	return s
}

func (s *seeker) step(ctx context.Context) error {
	m, own := s.member, s.standing()
	if own.Footing == wire.FootingLed {
		if s.led, s.gathered = time.Now(), (time.Time{}); len(own.Regrouping.Seats) > 0 && m.missesCores() {
			s.survey(ctx, own) // so that they hear of this lineage
		}
		return nil
	}
	if m.benched {
		if cleared, err := s.clear(ctx, own); !cleared {
			return err
		}
		own = s.standing()
	}
	others := s.survey(ctx, own)
	for _, other := range others {
		if invited(own, &other.Regrouping) {
			return s.takeSeat(ctx, &other.Regrouping)
		}
	}
	for _, other := range others {
		if other.Seated() && other.Core == own.Core && !own.Seated() && own.Fits(&other.Regrouping) {
			listed, _ := other.Members.ByID(other.Core)
			return cluster.CopyError(listed.Name, other.Addr)
		}
	}
	led := slices.IndexFunc(others, func(o *wire.Standing) bool { return o.Footing == wire.FootingLed && own.Fits(&o.Regrouping) })
	switch {
	case led >= 0 && m.benched:
		return s.rejoin(ctx, own, others[led])
	case led >= 0:
		return s.catchUpWith(ctx, own, others[led])
	case slices.ContainsFunc(others, func(o *wire.Standing) bool { return o.Footing == wire.FootingLed }):
		s.explain("cores of this cluster have gone on apart, and this one has commits that they lack, or is too far behind; the two sides will never merge. " +
			"To keep what only this one has, take `durclient backup --stale --direct` from it; then start it with an empty directory and --join")
	default:
		return s.gather(ctx, own, others)
	}
	return nil
}

// clear reports whether a benched core may look for a seat: it has applied its log, and
// nobody is in the one that it had.
func (s *seeker) clear(ctx context.Context, own *wire.Standing) (cleared bool, err error) {
	m := s.member
	if m.replica.Applied().Index < own.Committed.Index {
		// The next round may be a while, and nothing is served meanwhile.
		if _, err := m.replica.Await(ctx, func(a *replica.Applied) bool { return a.Index >= own.Committed.Index }); err != nil {
			return false, err
		}
	}
	own = s.standing()
	if stayedSinceFormat1(&m.id, own) {
		return false, s.become(ctx, func(id *disk.Identity) { id.Addr = own.Addr })
	}
	seat, _ := own.Members.ByID(own.Core)
	seat = cluster.Core{ID: own.Core, Name: cmp.Or(seat.Name, m.Name()), Addr: cmp.Or(m.id.Addr, seat.Addr)}
	cleared, err = s.vacant(ctx, seat, own)
	s.cleared.Store(cleared)
	return cleared, err
}

// gather starts a new lineage, if there is a majority for one and it falls to this core.
func (s *seeker) gather(ctx context.Context, own *wire.Standing, others []*wire.Standing) error {
	plan, founder, complete := regroup(append(others, own))
	if s.gathered.IsZero() {
		s.gathered = time.Now()
	}
	switch {
	case plan == nil:
		if s.gathered = (time.Time{}); !own.Seated() {
			s.explain("the core is at a new address, and waits for a leader or for a majority of the cores; --join must lead to their present addresses",
				"found", len(others), "voters", len(own.Members.Voters()))
		}
	case founder == own && (complete && !own.Seated() || time.Since(s.gathered) > absencePatience):
		return s.takeSeat(ctx, plan)
	}
	return nil
}

// takeSeat moves the core into a new lineage, under its ID.
func (s *seeker) takeSeat(ctx context.Context, g *cluster.Regrouping) error {
	return s.become(ctx, func(id *disk.Identity) {
		// Only now is its log at rest.
		if own := s.standing(); invited(own, g) {
			id.Addr, id.Leaving, id.NextDisk, id.Regrouping = own.Addr, id.Leaving || id.NextDisk != 0, 0, *g
			s.member.log.Info("the cores have regrouped at their present addresses", "cores", len(g.Seats), "generation", g.Lineage.Generation)
		}
	})
}

// catchUpWith benches a core that has been left behind, if the lineage of another has
// nobody in its seat.
func (s *seeker) catchUpWith(ctx context.Context, own, other *wire.Standing) error {
	listed, found := other.Members.ByID(own.Core)
	if other.Regrouping.Lineage == own.Regrouping.Lineage || time.Since(s.led) < absencePatience {
		return nil
	}
	if !found || listed.Addr != "" && listed.Addr != own.Addr && own.Written() != other.Regrouping.Lineage {
		s.explain("cores of this cluster have gone on apart, with no seat for this one; the two sides will never merge", "addr", other.Addr)
		return nil
	}
	return s.bench(ctx)
}

// bench has a core give up its ID, and look for another.
func (s *seeker) bench(ctx context.Context) error {
	return s.become(ctx, func(id *disk.Identity) { id.NextDisk, id.Leaving = disk.NewMark(), false })
}

// rejoin has the leader of another core remove this one's ID, and give it a new one.
func (s *seeker) rejoin(ctx context.Context, own, other *wire.Standing) error {
	m := s.member
	id := m.storage.dir.Current()
	id.Regrouping = other.Regrouping
	request := func(q *wire.MemberRequest) (wire.Roster, error) {
		_, roster, err := enrol(ctx, []string{other.Addr}, m.greeting(&id), q)
		return roster, err
	}
	seat, listed := other.Members.ByID(id.Core)
	if id.NextDisk == 0 && !id.Leaving && other.Members.Removed(id.Core) {
		return cluster.RemovedError(m.Name())
	}
	if !listed && !other.Members.Removed(id.Core) {
		return nil // the other is behind
	}
	if listed {
		if vacant, err := s.vacant(ctx, seat, own); !vacant {
			return err
		}
	}
	if id.NextDisk == 0 {
		id.NextDisk = disk.NewMark()
		if err := m.storage.dir.Amend(func(stored *disk.Identity) { stored.NextDisk, stored.Leaving = id.NextDisk, false }); err != nil {
			return err
		}
	}
	if listed {
		if _, err := request(&wire.MemberRequest{Action: wire.MemberRemove, Name: seat.Name, ID: seat.ID, Addr: own.Addr}); wire.CodeOf(err) == wire.CodeRefused {
			return err
		} else if err != nil {
			s.explain("the core is at a new address, and cannot give up its old place yet", "error", err)
			return nil
		}
	}
	// A refusal may pass: the address can be that of a core which has yet to move.
	roster, err := request(&wire.MemberRequest{Action: wire.MemberJoin, Name: m.Name(), Addr: own.Addr, Disk: id.NextDisk})
	place, found := roster.Members.Find(func(c cluster.Core) bool { return c.Disk == id.NextDisk })
	if err != nil || !found {
		s.explain("the core is at a new address, and has not been given a new place yet", "error", err)
		return nil
	}
	m.log.Info("the core has moved, and goes on under a new ID", "old_id", id.Core, "id", place.ID)
	return s.become(ctx, func(stored *disk.Identity) {
		stored.Core, stored.Disk, stored.NextDisk, stored.Addr, stored.Regrouping = place.ID, place.Disk, 0, own.Addr, other.Regrouping
	})
}

// become ends the member, changes the directory's identity, and has the core start again.
func (s *seeker) become(ctx context.Context, change func(*disk.Identity)) error {
	select {
	case s.member.changes <- func() error { return s.member.storage.dir.Amend(change) }:
		<-ctx.Done()
	case <-ctx.Done():
	}
	return nil
}

// explain logs why the core is waiting, at a bounded rate.
func (s *seeker) explain(message string, args ...any) {
	if time.Since(s.explained) >= explainPeriod {
		s.explained = time.Now()
		s.member.log.Warn(message, args...)
	}
}

// missesCores reports whether gossip lacks some of the members.
func (m *member) missesCores() bool {
	alive := m.gossip.Alive()
	return slices.ContainsFunc(m.members().Cores, func(core cluster.Core) bool {
		return core.Disk != 0 && !slices.ContainsFunc(alive, func(node wire.Node) bool { return node.Addr == core.Addr })
	})
}
