package network

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
)

// rig is a network with one node, which the test plays.
type rig struct {
	*testing.T
	network *Network
	node    net.Listener
	addr    string
}

var node, peer = []string{"node"}, []string{"peer"}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, network: New()}
	var err error
	r.node, err = net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	spec := proc.Spec{Name: "node", Listen: r.node.Addr().String()}
	r.must(r.network.Attach(&spec))
	r.addr = spec.Addr
	t.Cleanup(func() { r.must(errors.Join(r.network.Close(), r.node.Close())) })
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) connect(name string) (caller, callee net.Conn) {
	caller, err := net.Dial("tcp", r.addr)
	r.must(err)
	hello := codec.NewWriter(nil)
	wire.AppendFrame(hello, wire.OpHello, 0, &wire.Hello{Node: wire.Node{Name: name}})
	r.send(caller, string(hello.Buf))
	callee, err = r.node.Accept()
	r.must(err)
	r.Cleanup(func() { _, _ = caller.Close(), callee.Close() })
	r.expect(callee, string(hello.Buf))
	return caller, callee
}

func (r *rig) send(conn net.Conn, text string) {
	_, err := io.WriteString(conn, text)
	r.must(err)
}

func receive(conn net.Conn, size int, patience time.Duration) (string, error) {
	if err := conn.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return "", err
	}
	text := make([]byte, size)
	n, err := io.ReadFull(conn, text)
	return string(text[:n]), err
}

func (r *rig) expect(conn net.Conn, want string) {
	r.Helper()
	if got, err := receive(conn, len(want), time.Minute); got != want {
		r.Fatalf("received %q, %v; want %q", got, err, want)
	}
}

// expectHeld waits until the only rule has met something, and wants conn to have got nothing.
func (r *rig) expectHeld(conn net.Conn) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); (*r.network.rules.Load())[0].met.Load() == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("the rule met nothing")
		}
	}
	if got, err := receive(conn, 1, 20*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		r.Fatalf("received %q, %v through the rule", got, err)
	}
}

func (r *rig) impose(rule Rule) (lift func(wantHits int64)) {
	end, err := r.network.Impose(rule)
	r.must(err)
	return func(wantHits int64) {
		r.Helper()
		if hits, err := end(); hits != wantHits || err != nil {
			r.Fatalf("the rule counted %d hits, %v; want %d", hits, err, wantHits)
		}
	}
}

func TestRuleHoldsOneDirectionOfOneCaller(t *testing.T) {
	for name, rule := range map[string]Rule{"cut": {Cut: true}, "delay": {Delay: time.Hour}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			fromPeer, atNode := r.connect("peer")
			fromClient, forClient := r.connect("")
			rule.Flows = Towards(peer, node)
			lift := r.impose(rule)
			r.send(fromPeer, "held")
			r.expectHeld(atNode)
			r.send(atNode, "reply")
			r.expect(fromPeer, "reply")
			r.send(fromClient, "request")
			r.expect(forClient, "request")
			lift(1)
			r.expect(atNode, "held")
		})
	}
}

func TestCutHidesTheEndOfAConnection(t *testing.T) {
	r := newRig(t)
	caller, callee := r.connect("peer")
	lift := r.impose(Rule{Flows: Between(node, peer), Cut: true})
	r.must(callee.Close())
	r.expectHeld(caller)
	lift(1)
	if _, err := receive(caller, 1, time.Minute); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v after the cut, want the end", err)
	}
}

func TestResetLosesTheReplyButNotTheRequest(t *testing.T) {
	r := newRig(t)
	caller, callee := r.connect("")
	lift := r.impose(Rule{Flows: Towards(node, []string{Clients}), ResetEvery: 2})
	r.send(callee, "first")
	r.expect(caller, "first")
	r.send(caller, "commit")
	r.expect(callee, "commit")
	r.send(callee, "second")
	if got, err := receive(caller, 1, time.Minute); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("received %q, %v; want a reset", got, err)
	}
	lift(1)
}

func TestIdleRuleHasNoEffect(t *testing.T) {
	r := newRig(t)
	caller, callee := r.connect("peer")
	lift := r.impose(Rule{Flows: Calls(node, peer), Cut: true})
	r.send(caller, "request")
	r.expect(callee, "request")
	lift(0)
}
