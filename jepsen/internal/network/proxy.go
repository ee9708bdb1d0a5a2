package network

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	pieceBytes = 64 * units.KiB
	// helloTimeout is longer than any pause of a caller that has just connected.
	helloTimeout = 30 * time.Second
)

var pieces = sync.Pool{New: func() any { return new([pieceBytes]byte) }}

// proxy carries the connections to one node.
type proxy struct {
	network      *Network
	name, target string
	listener     net.Listener
	cancel       context.CancelFunc
	wg           sync.WaitGroup
}

func startProxy(n *Network, name, target string, listener net.Listener) *proxy {
	ctx, cancel := context.WithCancel(context.Background())
	p := &proxy{network: n, name: name, target: target, listener: listener, cancel: cancel}
	p.wg.Go(func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil { // out of descriptors, until some connections end
				time.Sleep(10 * time.Millisecond)
				continue
			}
			p.wg.Go(func() { p.serve(ctx, conn.(*net.TCPConn)) })
		}
	})
	return p
}

func (p *proxy) close() {
	p.cancel()
	_ = p.listener.Close() // it has nothing to flush
	p.wg.Wait()
}

func (p *proxy) serve(ctx context.Context, caller *net.TCPConn) {
	ctx, abort := context.WithCancel(ctx)
	defer abort()
	defer closeAfter(ctx, caller)()

	name, hello, err := readHello(caller)
	request := Flow{Caller: name, Callee: p.name}
	if err != nil || !p.network.admit(ctx, request, false) {
		return
	}
	dialled, err := new(net.Dialer).DialContext(ctx, "tcp", p.target)
	if err != nil {
		return
	}
	callee := dialled.(*net.TCPConn)
	defer closeAfter(ctx, callee)()
	if _, err := callee.Write(hello); err != nil {
		return
	}
	stream := &changeStream{network: p.network, flow: Flow{Caller: name, Callee: p.name, Reply: true}, requests: caller, replies: callee}
	var replies sync.WaitGroup
	replies.Go(func() { p.carry(ctx, abort, stream.flow, stream.readReplies, caller) })
	p.carry(ctx, abort, request, stream.readRequests, callee)
	replies.Wait()
}

// closeAfter resets conn when ctx ends. The function that it returns closes conn
// in an orderly way, if that has not happened.
func closeAfter(ctx context.Context, conn *net.TCPConn) func() {
	stop := context.AfterFunc(ctx, func() {
		_ = conn.SetLinger(0) // without it the peer sees an end, which will do
		_ = conn.Close()
	})
	return func() {
		if stop() {
			_ = conn.Close() // the peer finds out in any case
		}
	}
}

// readHello returns who is calling, and the frame that says so.
func readHello(conn net.Conn) (caller string, frame []byte, err error) {
	if err := conn.SetReadDeadline(time.Now().Add(helloTimeout)); err != nil {
		return "", nil, err
	}
	frame = make([]byte, wire.HeaderBytes)
	if _, err := io.ReadFull(conn, frame); err != nil {
		return "", nil, err
	}
	header := wire.ParseHeader(frame)
	if err := header.Check(wire.MaxHelloBytes); err != nil {
		return "", nil, err
	}
	body := make([]byte, header.Length)
	if _, err := io.ReadFull(conn, body); err != nil {
		return "", nil, err
	}
	var hello wire.Hello
	err = errors.Join(codec.Unmarshal(body, &hello), conn.SetReadDeadline(time.Time{}))
	return cmp.Or(hello.Name, Clients), append(frame, body...), err
}

// carry copies one flow of a connection. Its end is subject to the rules too, so
// nobody learns through a cut that the other side has gone.
func (p *proxy) carry(ctx context.Context, abort func(), flow Flow, read func([]byte) (int, error), to *net.TCPConn) {
	piece := pieces.Get().(*[pieceBytes]byte)
	defer pieces.Put(piece)
	for backlog := false; ; {
		n, err := read(piece[:])
		if ctx.Err() != nil || !p.network.admit(ctx, flow, backlog) {
			break
		}
		if errors.Is(err, io.EOF) && to.CloseWrite() == nil {
			return
		}
		if err != nil {
			break
		}
		if _, err := to.Write(piece[:n]); err != nil {
			break
		}
		backlog = n == len(piece)
	}
	abort()
}

// admit holds a piece of data for as long as the rules say, and reports whether
// it may pass. A backlog has waited behind the piece before, and is not delayed again.
func (n *Network) admit(ctx context.Context, flow Flow, backlog bool) bool {
	for rules := *n.rules.Load(); len(rules) > 0; {
		r := rules[0]
		if rules = rules[1:]; !r.flows[flow] || r.LoseEvery > 0 {
			continue
		}
		met := r.met.Add(1)
		if r.ResetEvery > 0 && met%r.ResetEvery == 0 {
			return false
		}
		var due <-chan time.Time
		if !r.Cut {
			if backlog || r.Delay == 0 {
				continue
			}
			due = time.After(r.Delay)
		}
		select {
		case <-ctx.Done():
			return false
		case <-due:
		case <-r.lifted:
			rules = *n.rules.Load() // others may have come meanwhile
		}
	}
	return true
}
