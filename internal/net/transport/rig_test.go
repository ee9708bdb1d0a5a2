package transport

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// patience bounds every wait for something that must happen.
const patience = 30 * time.Second

// The requests that a test server knows.
const (
	opEcho = wire.OpRead   // Blob -> the same Blob
	opHold = wire.OpCommit // anything -> whatever the test gives the Responder
	opNode = wire.OpFetch  // as opEcho, for nodes
)

var (
	ourCluster = cluster.ID{1}
	asServer   = wire.Hello{Cluster: ourCluster, Reads: cluster.NewestFormat, Node: wire.Node{Role: cluster.RoleCore, Name: "core1"}}
	asNode     = wire.Hello{Cluster: ourCluster, Reads: cluster.NewestFormat, Node: wire.Node{Role: cluster.RoleVnode, Name: "vnode1"}}
	asClient   = wire.Hello{}
)

func TestMain(m *testing.M) {
	// The fuzzing engine leaves its signal handler running.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

func await[T any](t *testing.T, ch <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-ch:
	case <-time.After(patience):
		t.Fatal("nothing came")
	}
	return value
}

func ended(c *Conn) bool {
	select {
	case <-c.Done():
		return true
	default:
		return false
	}
}

// text is a Blob that is copied out of its frame.
type text string

func (s text) Encode(w *codec.Writer) { wire.Blob(s).Encode(w) }

func (s *text) Decode(r *codec.Reader) {
	var blob wire.Blob
	blob.Decode(r)
	*s = text(blob)
}

type heldRequest struct {
	Responder
	body text
}

type testServer struct {
	*Server
	held chan heldRequest
}

func newServer(t *testing.T) *testServer {
	s := &testServer{Server: NewServer(asServer, 1<<20, slog.New(slog.DiscardHandler)), held: make(chan heldRequest, 1000)}
	echo := func(req *Request) error {
		var blob wire.Blob
		err := req.Body.Whole(&blob)
		if err == nil {
			req.Reply(blob)
		}
		return err
	}
	s.Handle(opEcho, echo)
	s.Handle(opNode, echo)
	s.Handle(opHold, func(req *Request) error {
		held := heldRequest{Responder: req.Later()}
		err := req.Body.Whole(&held.body)
		s.held <- held
		return err
	})
	t.Cleanup(func() {
		s.Close()
		s.Wait()
	})
	return s
}

func (s *testServer) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

func (s *testServer) listen(t *testing.T) *Listener {
	l, err := Listen("127.0.0.1:0", "")
	must(t, err)
	t.Cleanup(l.Close)
	l.Attach(s.Server)
	return l
}

func dial(t *testing.T, l *Listener, self wire.Hello) *Conn {
	t.Helper()
	conn, err := Dial(t.Context(), l.Addr(), self)
	must(t, err)
	t.Cleanup(conn.Close)
	return conn
}

// pipe returns both ends of a connection that has no buffers, so that a write
// waits until the other end reads.
func pipe(t *testing.T) (near, far *Conn) {
	a, b := net.Pipe()
	near, far = newConn(a), newConn(b)
	near.in.limit, far.in.limit = wire.MaxBodyBytes, wire.MaxBodyBytes
	t.Cleanup(near.Close)
	t.Cleanup(far.Close)
	return near, far
}

func frameOf(op wire.Op, id uint32, body codec.Encodable) []byte {
	w := codec.NewWriter(nil)
	wire.AppendFrame(w, op, id, body)
	return w.Buf
}

func checkEcho(t *testing.T, c *Client, body text) {
	t.Helper()
	var got text
	if err := c.Call(t.Context(), patience, opEcho, body, &got); err != nil || got != body {
		t.Errorf("%d bytes came back as %d, with %v", len(body), len(got), err)
	}
}

// start makes a call that the server holds.
func start(ctx context.Context, c *Client, timeout time.Duration, reply *text) <-chan error {
	done := make(chan error, 1)
	go func() { done <- c.Call(ctx, timeout, opHold, text("request"), reply) }()
	return done
}
