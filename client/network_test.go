package client_test

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/vnode"
)

// frame is a frame on its way through a proxy.
type frame struct {
	caller, callee string  // a client has no name
	op             wire.Op // of the request, also in its answer
	answer         bool
	body           []byte
}

// rule decides what becomes of a frame, and stalls its connection by blocking.
// With nil the frame passes, with a *wire.Error the proxy gives that answer in the
// node's place, with errCut the connection breaks, and with errLost the frame vanishes.
type rule func(f *frame) error

var errCut, errLost = errors.New("cut"), errors.New("lost")

// network is proxies that follow one rule.
type network struct {
	t    *testing.T
	host string
	rule atomic.Pointer[rule]
}

func newNetwork(t *testing.T) *network {
	n := &network{t: t, host: local.Loopback()}
	n.heal()
	return n
}

// startBehind starts a cluster whose nodes advertise proxies, so that all traffic
// passes through the network.
func startBehind(t *testing.T, cores, vnodes int, adjust ...func(*core.Config)) (*testcluster.Cluster, *network) {
	n := newNetwork(t)
	hide := func(name string) (listen, advertise string) {
		taken := n.listen()
		defer func() { must(t, taken.Close()) }()
		return taken.Addr().String(), n.proxy(name, taken.Addr().String())
	}
	return testcluster.Start(t, local.Config{
		Cores: cores, Vnodes: vnodes,
		Core: func(cfg *core.Config) {
			cfg.Listen, cfg.Advertise = hide(cfg.Name)
			for _, change := range adjust {
				change(cfg)
			}
		},
		Vnode: func(cfg *vnode.Config) { cfg.Listen, cfg.Advertise = hide(cfg.Name) },
	}), n
}

func (n *network) follow(r rule) { n.rule.Store(&r) }
func (n *network) heal()         { n.follow(func(*frame) error { return nil }) }

// stall holds the frames that match until release is called.
func (n *network) stall(match func(*frame) bool) (release func()) {
	held, release := context.WithCancel(n.t.Context())
	n.follow(func(f *frame) error {
		if held.Err() == nil && match(f) {
			<-held.Done()
		}
		return nil
	})
	return release
}

// isolate stalls everything between the named nodes and the other nodes.
func (n *network) isolate(names ...string) (release func()) {
	return n.stall(func(f *frame) bool {
		return f.caller != "" && slices.Contains(names, f.caller) != slices.Contains(names, f.callee)
	})
}

func (n *network) listen() net.Listener {
	listener, err := net.Listen("tcp", n.host+":0")
	must(n.t, err)
	return listener
}

// proxy returns an address that leads to target.
func (n *network) proxy(name, target string) string {
	listener := n.listen()
	n.serve(listener, name, target)
	return listener.Addr().String()
}

func (n *network) serve(listener net.Listener, name, target string) {
	var conns sync.WaitGroup
	conns.Go(func() {
		for caller, err := listener.Accept(); err == nil; caller, err = listener.Accept() {
			conns.Go(func() { n.carry(caller, name, target) })
		}
	})
	n.t.Cleanup(func() {
		must(n.t, listener.Close())
		conns.Wait()
	})
}

// link is one proxied connection.
type link struct {
	*network
	callee string
	caller atomic.Pointer[string]
	ops    sync.Map // request ID to wire.Op
}

func (n *network) carry(caller net.Conn, name, target string) {
	callee, err := net.Dial("tcp", target)
	if err != nil {
		_ = caller.Close()
		return
	}
	cut := func() { _, _ = caller.Close(), callee.Close() }
	defer context.AfterFunc(n.t.Context(), cut)()
	l := &link{network: n, callee: name}
	l.caller.Store(new(""))
	_ = together(2, func(direction int) error {
		defer cut()
		if direction == 0 {
			return l.pump(caller, callee, false)
		}
		return l.pump(callee, caller, true)
	}) // either side notices for itself how the connection ended
}

func (l *link) pump(from, to net.Conn, answers bool) error {
	for {
		raw := make([]byte, wire.HeaderBytes)
		if _, err := io.ReadFull(from, raw); err != nil {
			return err
		}
		header := wire.ParseHeader(raw)
		if err := header.Check(wire.MaxBodyBytes); err != nil {
			return err
		}
		raw = append(raw, make([]byte, header.Length)...)
		f := frame{callee: l.callee, op: header.Op, answer: answers, body: raw[wire.HeaderBytes:]}
		if _, err := io.ReadFull(from, f.body); err != nil {
			return err
		}
		var hello wire.Hello
		if !answers && f.op == wire.OpHello && codec.Unmarshal(f.body, &hello) == nil {
			l.caller.Store(&hello.Name)
		}
		if !answers {
			l.ops.Store(header.ID, f.op)
		} else if op, asked := l.ops.Load(header.ID); asked {
			f.op = op.(wire.Op)
		}
		f.caller = *l.caller.Load()

		err := (*l.rule.Load())(&f)
		if refusal, ok := errors.AsType[*wire.Error](err); ok {
			w := codec.NewWriter(nil)
			wire.AppendFrame(w, wire.OpError, header.ID, refusal)
			_, err = from.Write(w.Buf)
		} else if errors.Is(err, errLost) {
			continue
		} else if err == nil {
			_, err = to.Write(raw)
		}
		if err != nil {
			return err
		}
		if f.op == wire.OpGossipStream { // what follows is not in frames
			return fails(io.Copy(to, from))
		}
	}
}
