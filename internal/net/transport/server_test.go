package transport

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var greeting = frameOf(wire.OpHello, 0, &asClient)

func TestBadInputIsToldWhyAndHurtsNobodyElse(t *testing.T) {
	s := newServer(t)
	l := s.listen(t)
	bystander := NewClient(dial(t, l, asClient))
	for _, c := range []struct {
		input []byte
		code  wire.Code
		text  string
	}{
		{[]byte("GET / HTTP/1.1\r\n\r\n"), wire.CodeFormat, "protocol version 47 where 1 is needed"},
		{frameOf(wire.OpPing, 1, wire.Empty{}), wire.CodeInvalid, "must start with a greeting"},
		{frameOf(wire.OpHello, 0, wire.Empty{}), wire.CodeInvalid, "greeting: malformed"},
		{frameOf(wire.OpHello, 0, &wire.Hello{Cluster: cluster.ID{2}}), wire.CodeWrongCluster, "core1 belongs to cluster 01"},
		{claim(wire.OpHello, 5<<10), wire.CodeTooLarge, "frame is 5 KiB; the limit is 4 KiB"},
		{greeting[:4], wire.CodeInvalid, "truncated frame"},
		{greeting[:15], wire.CodeInvalid, "truncated frame"},
		{slices.Concat(greeting, claim(opEcho, 25<<20)), wire.CodeTooLarge, "frame is 25 MiB; the limit is 24 MiB"},
		{slices.Concat(greeting, claim(opEcho, 9)[:3]), wire.CodeInvalid, "after 3 bytes of a header"},
		{slices.Concat(greeting, claim(opEcho, 9), []byte{1, 2}), wire.CodeInvalid, "after 2 of 9 bytes"},
		{slices.Concat(greeting, frameOf(opEcho, 1, wire.Empty{})), wire.CodeInvalid, "malformed"},
		{slices.Concat(greeting, frameOf(63, 1, wire.Empty{})), wire.CodeRefused, "core1, a core, does not serve request 63"},
	} {
		nc, err := net.Dial("tcp", l.Addr())
		must(t, err)
		_, err = nc.Write(c.input)
		must(t, errors.Join(err, nc.(*net.TCPConn).CloseWrite()))
		conn := newConn(nc)
		for err == nil {
			err = conn.Expect(wire.OpHello, patience, &conn.Peer)
		}
		if conn.Close(); wire.CodeOf(err) != c.code || !strings.Contains(err.Error(), c.text) {
			t.Errorf("got code %d, %v; want code %d, %q", wire.CodeOf(err), err, c.code, c.text)
		}
	}
	checkEcho(t, bystander, "unharmed")
	eventually(t, "the refused connections are forgotten", func() bool { return s.connections() == 1 })
}

func TestOnlyNodesOfTheClusterMayMakeNodeRequests(t *testing.T) {
	s := newServer(t)
	strangers := make(chan wire.Hello, 1)
	s.Stranger = func(peer wire.Hello) { strangers <- peer }
	l := s.listen(t)
	stranger := wire.Hello{Cluster: cluster.ID{2}, Reads: cluster.NewestFormat, Node: asNode.Node}
	for caller, want := range map[wire.Hello]wire.Code{
		asNode: 0, asClient: wire.CodeRefused, {Cluster: ourCluster}: wire.CodeRefused, {Node: asNode.Node}: wire.CodeRefused, stranger: wire.CodeWrongCluster,
	} {
		if peer, err := Ask(t.Context(), l.Addr(), caller, opNode, text("x"), new(text)); wire.CodeOf(err) != want || want == 0 && (err != nil || peer != asServer) {
			t.Errorf("%+v got %v from %+v, want code %d", caller, err, peer, want)
		}
	}
	if got := await(t, strangers); got != stranger {
		t.Errorf("heard of %+v", got)
	}
}

func TestLargeFramesOfClientsShareABudget(t *testing.T) {
	s := newServer(t)
	l := s.listen(t)
	slow, client := dial(t, l, asClient), NewClient(dial(t, l, asClient))
	_, err := slow.net.Write(claim(opEcho, 1<<20))
	must(t, err)
	eventually(t, "the budget is taken", func() bool { return s.largeFrames.Used() > 0 })

	large := text(strings.Repeat("x", 2*largeFrameBytes))
	if err := client.Call(t.Context(), patience, opEcho, large, new(text)); wire.CodeOf(err) != wire.CodeOverloaded {
		t.Errorf("got %v, want overloaded", err)
	}
	checkEcho(t, client, "small")
	checkEcho(t, NewClient(dial(t, l, asNode)), large)
	slow.Close()
	eventually(t, "the budget is given back", func() bool { return s.largeFrames.Used() == 0 })
	checkEcho(t, client, large)
}

func TestAPeerThatDoesNotReadGetsNoMoreWorkDone(t *testing.T) {
	s := newServer(t)
	const requests, answerBytes = 100, flushBytes / 4
	var served atomic.Int32
	s.Handle(wire.OpScan, func(req *Request) error {
		served.Add(1)
		req.Reply(make(wire.Blob, answerBytes))
		return nil
	})
	near, far := pipe(t)
	s.adopt(far.net)
	must(t, near.Write(wire.OpHello, 0, &asClient))
	must(t, near.Expect(wire.OpHello, patience, &near.Peer))
	for id := range uint32(requests) {
		near.queue(wire.OpScan, id, wire.Empty{})
	}
	must(t, near.flush())

	// Once a byte of the answers has come, the server is in a write that cannot end.
	must(t, near.fill(1, patience))
	checkEcho(t, NewClient(dial(t, s.listen(t), asClient)), "not held up")
	if got := served.Load(); got != flushBytes/answerBytes {
		t.Errorf("%d requests were served", got)
	}
	for range requests {
		must(t, near.Expect(wire.OpReply, patience, new(wire.Blob)))
	}
}

func TestClientsThatDoNotReadShareABudgetAndLoseItToOthers(t *testing.T) {
	s := newServer(t)
	s.unread.patience = time.Hour
	s.Handle(wire.OpScan, func(req *Request) error {
		req.Reply(make(wire.Blob, 600<<10))
		return nil
	})
	held := func() int {
		s.unread.mu.Lock()
		defer s.unread.mu.Unlock()
		return s.unread.total
	}
	for range 10 {
		near, far := pipe(t)
		s.adopt(far.net)
		must(t, near.Write(wire.OpHello, 0, &asClient))
		must(t, near.Expect(wire.OpHello, patience, &near.Peer))
		must(t, near.Write(wire.OpScan, 1, wire.Empty{}))
		must(t, near.fill(1, patience))
	}
	if got := held(); got < 1200<<10 || got > 1201<<10 {
		t.Fatalf("%d bytes are held, want two answers", got)
	}
	l := s.listen(t)
	client := NewClient(dial(t, l, asClient))
	scan := func(c *Client) error { return c.Call(t.Context(), patience, wire.OpScan, wire.Empty{}, new(text)) }
	if err := scan(client); wire.CodeOf(err) != wire.CodeOverloaded {
		t.Fatalf("got %v, want overloaded", err)
	}
	checkEcho(t, client, text(strings.Repeat("x", 32<<10)))
	must(t, scan(NewClient(dial(t, l, asNode))))

	s.unread.mu.Lock()
	s.unread.patience = 0
	s.unread.mu.Unlock()
	eventually(t, "the stalled clients have made room", func() bool { return scan(client) == nil })
	eventually(t, "nothing is held", func() bool { return held() == 0 })
}

func TestSilentConnectionsCannotKeepAPromptOneOut(t *testing.T) {
	s := newServer(t)
	var first *Conn
	for range maxGreetings + 1 {
		near, far := pipe(t)
		s.adopt(far.net)
		first = cmp.Or(first, near)
	}
	s.mu.Lock()
	waiting := len(s.greeting)
	s.mu.Unlock()
	if err := first.Write(wire.OpHello, 0, &asClient); err == nil || waiting > maxGreetings {
		t.Errorf("%d connections wait to greet, and the oldest got %v", waiting, err)
	}
	checkEcho(t, NewClient(dial(t, s.listen(t), asClient)), "let in")
}

func TestFollowingYieldsWholeRequestsOfOneKindAndTakesNone(t *testing.T) {
	second, last := frameOf(opEcho, 3, text("second")), frameOf(opEcho, 4, text("last"))
	for n := range len(last) + 1 {
		req := Request{Conn: playing(1<<30, frameOf(opEcho, 1, text("first")), frameOf(opHold, 2, text("other")), second, last[:n])}
		var err error
		req.Frame, err = req.Conn.Receive(0)
		must(t, err)
		want := [][]byte{second[wire.HeaderBytes:]}
		if n == len(last) {
			want = append(want, last[wire.HeaderBytes:])
		}
		if got := slices.Collect(req.Following); !slices.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("with %d of %d bytes: got %q, want %q", n, len(last), got, want)
		}
		must(t, req.Conn.Expect(opHold, 0, new(text)))
	}
}

func TestNextIsSeesOnlyWholeRequests(t *testing.T) {
	next := frameOf(opEcho, 2, text("next"))
	for n := range len(next) + 1 {
		req := Request{Conn: playing(1<<30, frameOf(opEcho, 1, text("first")), next[:n])}
		must(t, req.Conn.Expect(opEcho, 0, new(text)))
		if req.NextIs(opEcho) != (n == len(next)) || req.NextIs(opHold) {
			t.Errorf("wrong with %d of %d bytes", n, len(next))
		}
	}
}

func TestFlushDeliversAnswersBeforeClose(t *testing.T) {
	s, c := connect(t)
	var got text
	done := start(t.Context(), c, patience, &got)
	want := text(strings.Repeat("x", 4<<20))
	await(t, s.held).Reply(want)
	s.Flush(t.Context())
	s.Close()
	if err := await(t, done); err != nil || got != want {
		t.Errorf("%d bytes came, with %v", len(got), err)
	}
}

func TestListenSaysWhatToDo(t *testing.T) {
	taken := newServer(t).listen(t)
	if _, err := Listen(taken.Addr(), ""); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "--listen") {
		t.Errorf("a port in use: %v", err)
	}
	if _, err := Listen("127.0.0.1:0", "no-port"); err == nil || !strings.Contains(err.Error(), "HOST:PORT") {
		t.Errorf("a bad address to advertise: %v", err)
	}
}

// FuzzServer plays arbitrary bytes to a server, from the greeting on. It must
// answer in whole frames, with no more than an error unless the greeting was good.
func FuzzServer(f *testing.F) {
	f.Add(uint16(0), slices.Concat(greeting, frameOf(opEcho, 1, text("a")), frameOf(opNode, 2, text("b")), frameOf(wire.OpPing, 3, wire.Empty{})))
	f.Add(uint16(100), slices.Concat(frameOf(wire.OpHello, 0, &asNode), frameOf(opNode, 1, text("a")), claim(opEcho, 1<<20)))
	f.Fuzz(func(t *testing.T, step uint16, input []byte) {
		s, peer := newServer(t), &playback{input: input, step: int(step) + 1}
		s.handlers[opHold] = nil
		s.adopt(peer)
		s.Wait()

		var caller wire.Hello
		welcome := playing(len(input), input).Expect(wire.OpHello, 0, &caller) == nil &&
			wire.ParseHeader(input).Length <= wire.MaxHelloBytes && (caller.Cluster.IsZero() || caller.Cluster == ourCluster)
		answers := playing(1<<30, peer.output.Bytes())
		if err := answers.Expect(wire.OpHello, 0, new(wire.Hello)); (err == nil) != welcome {
			t.Fatalf("%+v was greeted with %v", caller, err)
		}
		for {
			frame, err := answers.Receive(0)
			if errors.Is(err, io.EOF) {
				break
			}
			if err != nil || !welcome || frame.Op != wire.OpReply && wire.CodeOf(frame.Err()) == 0 {
				t.Fatalf("the server sent %+v, %v", frame, err)
			}
		}
		if s.connections() != 0 || s.largeFrames.Used() != 0 {
			t.Fatalf("%d connections and %d bytes of the budget are left", s.connections(), s.largeFrames.Used())
		}
	})
}
