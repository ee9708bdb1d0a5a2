package core

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// callerMemory is how long a core that has told of its standing is kept in mind.
const callerMemory = 10 * time.Second

// callers are the cores that have lately come to this one of their own accord.
type callers struct {
	mu     sync.Mutex
	byAddr map[string]time.Time
}

func (c *callers) add(addr string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.byAddr[addr]; known || len(c.byAddr) < wire.MaxAcquaintances {
		c.byAddr[addr] = time.Now()
	}
}

func (c *callers) addrs() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.byAddr, func(_ string, at time.Time) bool { return time.Since(at) > callerMemory })
	return slices.Sorted(maps.Keys(c.byAddr))
}

// standing describes this core. It may be called after the member has ended.
func (s *seeker) standing() *wire.Standing {
	m := s.member
	own := &wire.Standing{
		Cluster: m.id.Cluster, Core: m.id.Core, Addr: m.Addr(), Regrouping: m.id.Regrouping, Members: m.members(), Acquaintances: s.callers.addrs(),
	}
	m.storage.log.Describe(m.replica.Applied().Index, own)
	switch {
	case m.benched && s.cleared.Load():
		own.Footing = wire.FootingMoved
	case m.benched:
		own.Footing = wire.FootingUnsure
	case m.node.Leadership().Leader == 0:
		own.Footing = wire.FootingLeaderless
	default:
		own.Footing = wire.FootingLed
	}
	if own.Seated() {
		own.Acquaintances = append(own.Acquaintances, own.Members.Addrs()...)
	}
	return own
}

func (s *seeker) serveStanding(req *transport.Request) error {
	var caller wire.Standing
	if err := req.Body.Whole(&caller); err != nil {
		return err
	}
	if caller.Cluster == s.member.id.Cluster && caller.Footing != wire.FootingUnsure && cluster.CheckAddr(caller.Addr) == nil {
		s.callers.add(caller.Addr)
	}
	req.Reply(s.standing())
	return nil
}

// survey exchanges standings with the cores that this one may deal with: those that --join
// names, those that came to it, and for a benched core whoever those know. The addresses in
// its own directory count only without --join, since a copy has them too.
func (s *seeker) survey(ctx context.Context, own *wire.Standing) (others []*wire.Standing) {
	m := s.member
	next := slices.Concat(m.cfg.Join, s.callers.addrs())
	for _, seat := range own.Regrouping.Seats {
		if own.Seated() {
			next = append(next, seat.Addr)
		}
	}
	if len(m.cfg.Join) == 0 && !own.Seated() {
		next = append(next, own.Members.Addrs()...)
	}
	for asked := []string{own.Addr}; len(next) > 0; {
		var mu sync.Mutex
		var asking sync.WaitGroup
		var named []string
		for _, addr := range next {
			if slices.Contains(asked, addr) || len(asked) > wire.MaxAcquaintances {
				continue
			}
			asked = append(asked, addr)
			asking.Go(func() {
				other, known := s.exchange(ctx, addr, own)
				mu.Lock()
				defer mu.Unlock()
				if named = append(named, known...); other != nil && other.Addr != own.Addr &&
					!slices.ContainsFunc(others, func(o *wire.Standing) bool { return o.Addr == other.Addr }) {
					others = append(others, other)
				}
			})
		}
		if asking.Wait(); own.Seated() {
			break
		}
		next = named
	}
	return others
}

// exchange returns the standing of the core of this cluster at addr, if there is one, and
// the addresses that the node there knows of.
func (s *seeker) exchange(ctx context.Context, addr string, own *wire.Standing) (other *wire.Standing, known []string) {
	other = new(wire.Standing)
	peer, err := s.member.ask(ctx, addr, wire.OpStanding, own, other)
	switch {
	case peer.Cluster != own.Cluster:
		return nil, nil
	case err == nil:
		return other, other.Acquaintances
	}
	var roster wire.Roster // a vnode has no standing, but knows the cores
	if peer, err = s.member.ask(ctx, addr, wire.OpMember, &wire.MemberRequest{Action: wire.MemberList}, &roster); err != nil || peer.Cluster != own.Cluster {
		return nil, nil
	}
	return standingOfFormat1(&peer, &roster), roster.Members.Addrs()
}
