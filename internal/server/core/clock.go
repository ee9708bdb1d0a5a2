package core

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	clockPeriod  = 200 * time.Millisecond
	clockTimeout = 250 * time.Millisecond
)

// sharedClock is this core's wall clock, held within what most voters' clocks say.
// Log time comes from it, so one wrong clock neither expires keys early nor cuts
// the history short, even on the leader.
type sharedClock struct {
	core  *member
	peers *transport.Pool

	mu       sync.Mutex
	readings map[cluster.CoreID]reading
}

// reading is what another core's clock showed at some moment between two of this
// core's monotonic times.
type reading struct {
	wall            time.Time
	asked, answered time.Time
}

func newSharedClock(c *member) *sharedClock {
	s := &sharedClock{core: c, peers: transport.NewPool(c.server.Self()), readings: map[cluster.CoreID]reading{}}
	context.AfterFunc(c.server.Context(), s.peers.Close)
	c.server.Handle(wire.OpClock, func(req *transport.Request) error {
		req.Reply(wire.Number(c.cfg.Clock().UnixNano()))
		return nil
	})
	return s
}

// poll reads the other voters' clocks.
func (s *sharedClock) poll(ctx context.Context) error {
	members := s.core.members()
	voters := members.Voters()
	var asking sync.WaitGroup
	for _, voter := range voters {
		if voter.ID == s.core.id.Core || voter.Addr == "" {
			continue
		}
		asking.Go(func() {
			var wall wire.Number
			asked := time.Now()
			if s.peers.Peer(voter.Addr).Call(ctx, clockTimeout, wire.OpClock, wire.Empty{}, &wall) == nil {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.readings[voter.ID] = reading{wall: time.Unix(0, int64(wall)), asked: asked, answered: time.Now()}
			}
		})
	}
	asking.Wait()
	s.peers.Prune()
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.readings {
		if !slices.ContainsFunc(voters, func(c cluster.Core) bool { return c.ID == id }) {
			delete(s.readings, id)
		}
	}
	return nil
}

func (s *sharedClock) now() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return agreedTime(s.core.cfg.Clock(), time.Now(), s.readings)
}

// agreedTime returns own, unless most of the clocks are surely before it or most
// are surely after it; then it returns a time that most have surely reached.
// now is the monotonic time at which own was read.
func agreedTime(own, now time.Time, others map[cluster.CoreID]reading) time.Time {
	var lows, highs [cluster.MaxCores + 1]int64
	earliest, latest := append(lows[:0], own.UnixNano()), append(highs[:0], own.UnixNano())
	for _, r := range others {
		earliest = append(earliest, r.wall.Add(now.Sub(r.answered)).UnixNano())
		latest = append(latest, r.wall.Add(now.Sub(r.asked)).UnixNano())
	}
	slices.Sort(earliest)
	slices.Sort(latest)
	// With an even number of clocks the earlier half prevails: late is safer.
	middle := (len(earliest) - 1) / 2
	if own.UnixNano() < earliest[middle] || own.UnixNano() > latest[middle] {
		return time.Unix(0, earliest[middle])
	}
	return own
}
