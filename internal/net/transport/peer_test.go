package transport

import (
	"context"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
)

func newPool(t *testing.T, self wire.Hello) *Pool {
	pool := NewPool(self)
	t.Cleanup(pool.Close)
	return pool
}

func ping(t *testing.T, p *Peer) error {
	return p.Call(t.Context(), patience, wire.OpPing, wire.Empty{}, wire.Empty{})
}

// mute returns the address of a listener that greets nobody, and its connections.
func mute(t *testing.T) (string, <-chan net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	accepted := make(chan net.Conn, 1)
	go func() {
		if nc, err := l.Accept(); err == nil {
			accepted <- nc
		}
	}()
	return l.Addr().String(), accepted
}

func TestCallersShareOneDial(t *testing.T) {
	s := newServer(t)
	pool, addr := newPool(t, asNode), s.listen(t).Addr()
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() {
			if err := ping(t, pool.Peer(addr)); err != nil {
				t.Error(err)
			}
		})
	}
	if callers.Wait(); s.connections() != 1 {
		t.Errorf("%d connections", s.connections())
	}
}

func TestAPeerComesBackWithItsServer(t *testing.T) {
	s := newServer(t)
	l := s.listen(t)
	peer := newPool(t, asNode).Peer(l.Addr())
	must(t, ping(t, peer))
	s.Close()
	eventually(t, "calls are known not to be sent", func() bool { return errors.Is(ping(t, peer), ErrNotSent) })
	if peer.Post(opHold, text("lost")) {
		t.Error("a post without a connection claims to be sent")
	}

	s = newServer(t)
	l.Attach(s.Server)
	eventually(t, "a post is sent", func() bool { return peer.Post(opHold, text("posted")) })
	if held := await(t, s.held); held.body != "posted" {
		t.Errorf("%q arrived", held.body)
	}
	peer.Disconnect()
	must(t, ping(t, peer))
}

func TestAnOldFailureIsNotBlamedForALaterConnection(t *testing.T) {
	s := newServer(t)
	l := s.listen(t)
	l.Attach(nil)
	peer := newPool(t, asClient).Peer(l.Addr())
	if err := ping(t, peer); !errors.Is(err, ErrNotSent) {
		t.Fatalf("without a server: %v", err)
	}
	l.Attach(s.Server)
	eventually(t, "a call succeeds", func() bool { return ping(t, peer) == nil })
	if err := peer.lastFailure(); !errors.Is(err, ErrClosed) {
		t.Errorf("the peer still blames %v", err)
	}
}

func TestAClosedPortIsHopelessAndASlowOneIsNot(t *testing.T) {
	l := newServer(t).listen(t)
	l.Close()
	if err := ping(t, newPool(t, asClient).Peer(l.Addr())); !errors.Is(err, ErrNotSent) || !Hopeless(err) {
		t.Errorf("a closed port: %v", err)
	}
	addr, accepted := mute(t)
	_, err := newPool(t, asClient).Peer(addr).Connect(t.Context(), time.Millisecond)
	if must(t, await(t, accepted).Close()); !errors.Is(err, ErrNotSent) || Hopeless(err) {
		t.Errorf("a slow port: %v", err)
	}
}

func TestACancelledGreetingSaysSo(t *testing.T) {
	addr, accepted := mute(t)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() {
		_, err := Dial(ctx, addr, asClient)
		done <- err
	}()
	server := newConn(await(t, accepted))
	defer server.Close()
	must(t, server.Expect(wire.OpHello, patience, &server.Peer))
	cancel()
	if err := await(t, done); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAStreamEndsWithItsContext(t *testing.T) {
	s := newServer(t)
	ctx, cancel := context.WithCancel(t.Context())
	conn, err := OpenStream(ctx, s.listen(t).Addr(), asClient, opHold, text("stream"))
	must(t, err)
	await(t, s.held)
	cancel()
	if _, err := conn.Receive(patience); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	eventually(t, "the server notices", func() bool { return s.connections() == 0 })
}

func TestPruneClosesOnlyWhatIsUnwantedAndIdle(t *testing.T) {
	s, pool := newServer(t), newPool(t, asClient)
	wanted, idle, busy := pool.Peer(s.listen(t).Addr()), pool.Peer(s.listen(t).Addr()), pool.Peer(s.listen(t).Addr())
	must(t, errors.Join(ping(t, wanted), ping(t, idle), ping(t, busy)))
	done := start(t.Context(), busy.Connected(), patience, new(text))
	held := await(t, s.held)
	for range 2 {
		pool.Peer(wanted.addr)
		pool.Prune()
	}
	held.Reply(text("done"))
	must(t, errors.Join(await(t, done), ping(t, wanted)))
	eventually(t, "the idle connection is closed", func() bool { return s.connections() == 2 })
	must(t, ping(t, pool.Peer(idle.addr)))
}

func TestAClosedPoolStaysClosed(t *testing.T) {
	s, pool := newServer(t), newPool(t, asNode)
	peer := pool.Peer(s.listen(t).Addr())
	must(t, ping(t, peer))
	done := start(t.Context(), peer.Connected(), time.Hour, new(text))
	await(t, s.held)
	if pool.Close(); await(t, done) == nil {
		t.Error("a call outlived its pool")
	}
	for _, p := range []*Peer{peer, pool.Peer(s.listen(t).Addr())} {
		if err := ping(t, p); !errors.Is(err, ErrClosed) || !errors.Is(err, ErrNotSent) {
			t.Errorf("got %v", err)
		}
	}
	eventually(t, "the server has no connections", func() bool { return s.connections() == 0 })
}
