package core

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	vitalsPeriod  = 100 * time.Millisecond
	vitalsTimeout = 250 * time.Millisecond
	// vitalsLife is how long a core that has stopped answering still counts as up.
	vitalsLife = 2 * time.Second
)

// vitals is what a core has heard of the other voters' clocks and disks.
type vitals struct {
	core  *member
	peers *transport.Pool

	mu       sync.Mutex
	readings map[cluster.CoreID]reading
	noticed  map[cluster.CoreID]time.Time // when each was first seen to be a voter
}

// reading is what another core said at some moment between two of this core's monotonic times.
type reading struct {
	wall            time.Time
	room            wire.Room
	asked, answered time.Time
}

func (r *reading) fresh() bool { return time.Since(r.answered) < vitalsLife }

func newVitals(m *member) *vitals {
	v := &vitals{core: m, peers: transport.NewPool(m.server.Self()), readings: map[cluster.CoreID]reading{}, noticed: map[cluster.CoreID]time.Time{}}
	context.AfterFunc(m.server.Context(), v.peers.Close)
	m.server.Handle(wire.OpClock, func(req *transport.Request) error {
		req.Reply(&wire.Vitals{Clock: kv.Time(m.clock.Now().UnixNano()), Room: m.free.Load().room})
		return nil
	})
	return v
}

// poll asks the other voters.
func (v *vitals) poll(ctx context.Context) error {
	members := v.core.members()
	voters := members.Voters()
	var asking sync.WaitGroup
	for _, voter := range voters {
		if voter.ID == v.core.id.Core || voter.Addr == "" {
			continue
		}
		asking.Go(func() {
			var answer wire.Vitals
			asked := time.Now()
			if v.peers.Peer(voter.Addr).Call(ctx, vitalsTimeout, wire.OpClock, wire.Empty{}, &answer) == nil {
				v.mu.Lock()
				defer v.mu.Unlock()
				v.readings[voter.ID] = reading{wall: time.Unix(0, int64(answer.Clock)), room: answer.Room, asked: asked, answered: time.Now()}
			}
		})
	}
	asking.Wait()
	v.peers.Prune()
	v.mu.Lock()
	defer v.mu.Unlock()
	gone := func(id cluster.CoreID) bool {
		return !slices.ContainsFunc(voters, func(c cluster.Core) bool { return c.ID == id })
	}
	maps.DeleteFunc(v.readings, func(id cluster.CoreID, _ reading) bool { return gone(id) })
	maps.DeleteFunc(v.noticed, func(id cluster.CoreID, _ time.Time) bool { return gone(id) })
	return nil
}

// rooms counts some other voters by whether they have room to grow, and leaves out those
// that are down. One that is new to this core is unheard, until it answers or has had time to.
func (v *vitals) rooms(others []cluster.Core) (roomy, short, unheard int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, voter := range others {
		if v.noticed[voter.ID].IsZero() {
			v.noticed[voter.ID] = time.Now()
		}
		switch r, heard := v.readings[voter.ID]; {
		case !heard && time.Since(v.noticed[voter.ID]) < vitalsLife:
			unheard++
		case !r.fresh():
		case r.room < wire.RoomShort:
			roomy++
		default:
			short++
		}
	}
	return roomy, short, unheard
}
