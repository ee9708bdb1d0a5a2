package transport

import (
	"math/rand/v2"
	"testing"

	"github.com/ramdur/ramdur/internal/net/wire"
)

func TestSeatsStayWithinTheirShares(t *testing.T) {
	const limit = 256
	seed := rand.Uint64()
	rng, h := rand.New(rand.NewPCG(seed, 0)), &hall{fileLimit: func() int { return limit }}
	var seats []*Seat
	files := map[int]int{} // of the callers that are open, as they would count them
	for range 20_000 {
		i := len(seats)
		files[i] = 1
		seats = append(seats, h.arrive(func() {
			if seats[i].files > 0 || i == len(seats) {
				t.Fatalf("seed %d: a client or the newest connection was evicted", seed)
			}
			delete(files, i)
		}))
		switch j := i - rng.IntN(min(i+1, 200)); rng.IntN(5) {
		case 0:
			if seats[j].become(client, 2) {
				files[j] = 2
			}
		case 1:
			seats[i].Take()
		case 2:
			seats[i].become(guest, 0)
		case 3:
			seats[j].Leave()
			delete(files, j)
		}
		total := 0
		for _, n := range files {
			total += n
		}
		if total > limit/2 {
			t.Fatalf("seed %d: callers hold %d files", seed, total)
		}
	}
	for _, seat := range seats {
		seat.Leave()
	}
	if h.refused == 0 || h.clients+h.guests+h.strangers.Len() != 0 {
		t.Errorf("seed %d: %d were refused, and %d clients, %d guests and %d strangers are left", seed, h.refused, h.clients, h.guests, h.strangers.Len())
	}
}

func TestAFullServerTakesNodesAndAFewGuests(t *testing.T) {
	s := newServer(t)
	s.hall = &hall{fileLimit: func() int { return 64 }}
	l, session := s.listen(t), wire.Hello{Cluster: ourCluster}
	var last *Conn
	for range s.hall.shares().clients {
		last = dial(t, l, session)
	}
	visitor := NewClient(dial(t, l, asClient))
	for _, caller := range []wire.Hello{session, asClient} {
		if _, err := Dial(t.Context(), l.Addr(), caller); wire.CodeOf(err) != wire.CodeOverloaded {
			t.Errorf("%+v gets %v", caller, err)
		}
	}
	if err := visitor.Call(t.Context(), guestTime, opEcho, text("x"), new(text)); wire.CodeOf(err) != wire.CodeOverloaded {
		t.Errorf("a guest's ordinary request gives %v", err)
	}
	must(t, visitor.Call(t.Context(), guestTime, wire.OpPing, wire.Empty{}, wire.Empty{}))

	// Nodes that ask for nothing displace each other, and not one that is at work.
	peer, idle := NewClient(dial(t, l, asNode)), NewClient(dial(t, l, asNode))
	checkEcho(t, peer, "let in")
	for range s.hall.shares().newcomers + 1 {
		dial(t, l, asNode)
	}
	await(t, idle.Conn().Done())
	checkEcho(t, peer, "kept")

	last.Close()
	eventually(t, "a client's seat is free", func() bool {
		conn, err := Dial(t.Context(), l.Addr(), session)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}
