package transport

import (
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Handler serves a request on its connection's goroutine, so it holds up the
// requests behind it until it returns. An error goes to the caller.
type Handler func(req *Request) error

// Request is a request being served. It is valid until the handler returns.
type Request struct {
	Frame
	Conn *Conn

	unsent int
}

// Reply answers the request. The answer leaves with those of the requests
// that arrived with this one.
func (req *Request) Reply(body codec.Encodable) {
	req.unsent = req.Conn.queue(wire.OpReply, req.ID, body)
}

// NextIs reports whether another request of the given kind has already arrived.
func (req *Request) NextIs(op wire.Op) bool {
	in := &req.Conn.in
	return in.buffered() && wire.ParseHeader(in.buf[in.start:]).Op == op
}

// Following yields the bodies of the later requests of this kind that have already
// arrived. They are unchecked, and each will still come to the handler.
func (req *Request) Following(yield func(body []byte) bool) {
	for in := req.Conn.in; in.buffered(); {
		header, body := wire.ParseHeader(in.buf[in.start:]), in.start+wire.HeaderBytes
		in.start = body + int(header.Length)
		if header.Op == req.Op && !yield(in.buf[body:in.start]) {
			return
		}
	}
}

// Pace keeps one client from crowding out the others. It holds up the connection
// while that has maxClientTasks requests being worked on, or is behind with reading
// its answers. The caller calls done when its own work has ended.
func (req *Request) Pace() (done func(), err error) {
	c := req.Conn
	if c.tasks == nil {
		return func() {}, nil
	}
	c.mu.Lock()
	behind := len(c.out.Buf) >= min(flushBytes, c.replyBacklog)
	c.mu.Unlock()
	if behind || len(c.tasks) == cap(c.tasks) {
		if err := c.flush(); err != nil {
			return nil, err
		}
	}
	select {
	case c.tasks <- struct{}{}:
		return func() { <-c.tasks }, nil
	case <-c.closed:
		return nil, ErrClosed
	}
}

// Later returns the means to answer after the handler has returned.
func (req *Request) Later() Responder { return Responder{conn: req.Conn, id: req.ID} }

// Responder answers one request, from any goroutine, without blocking.
type Responder struct {
	conn *Conn
	id   uint32
}

// Reply sends body or, to a peer that is not keeping up, a short error.
func (r Responder) Reply(body codec.Encodable) {
	if err := r.conn.send(wire.OpReply, r.id, body, r.conn.replyBacklog, true); err != nil {
		r.Fail(err)
	}
}

// Settle sends a short answer that must not be mistaken for a refusal. If even
// that cannot be queued, the connection ends.
func (r Responder) Settle(op wire.Op, body codec.Encodable) {
	if err := r.conn.send(op, r.id, body, backlogBytes+wire.MaxBodyBytes, true); err != nil {
		_ = r.conn.fail(err)
	}
}

// Fail sends err.
func (r Responder) Fail(err error) { r.Settle(wire.OpError, wire.AsError(err)) }
