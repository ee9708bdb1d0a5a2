package transport

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	maxClientTasks = 128
	// flushBytes is the output past which a connection's next request waits.
	flushBytes = 128 * units.KiB
	// A client's frame above largeFrameBytes counts against the server's budget.
	largeFrameBytes = busyInputBytes
)

// Server routes the requests of accepted connections to handlers.
type Server struct {
	// Stranger, if set, hears of each caller refused for its cluster identity.
	Stranger func(peer wire.Hello)
	// Gate, if set, decides who may ask for what.
	Gate *security.Gate
	// Screen, if set, may refuse a node of this cluster.
	Screen func(peer *wire.Hello) error

	self        wire.Hello
	log         *slog.Logger
	handlers    [256]func() Handler
	largeFrames Budget
	unread      unread
	hall        *hall
	ctx         context.Context
	cancel      context.CancelFunc

	mu       sync.Mutex
	conns    map[*Conn]struct{}
	greeting []*Conn // oldest first
	wg       sync.WaitGroup
}

// NewServer returns a server that introduces itself as self, and holds about
// inputBytes of clients' large frames at a time, as much in answers that they have not
// read, and a quarter of that for one peer. Register the handlers, then attach it to a Listener.
func NewServer(self wire.Hello, inputBytes int64, log *slog.Logger) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{self: self, log: log, hall: process, largeFrames: Budget{Limit: inputBytes}, ctx: ctx, cancel: cancel, conns: map[*Conn]struct{}{}}
	s.unread = unread{limit: int(inputBytes), patience: hoardTimeout, debts: map[*Conn]debt{}}
	s.Handle(wire.OpPing, func(req *Request) error {
		req.Reply(wire.Empty{})
		return nil
	})
	return s
}

// Self returns the server's greeting.
func (s *Server) Self() wire.Hello { return s.self }

// Logger returns the node's log.
func (s *Server) Logger() *slog.Logger { return s.log }

// Context ends when the server is closed.
func (s *Server) Context() context.Context { return s.ctx }

// Handle registers the handler for op.
func (s *Server) Handle(op wire.Op, h Handler) { s.HandlePerConn(op, func() Handler { return h }) }

// HandlePerConn gives each connection its own handler for op, which can then
// reuse buffers without a lock.
func (s *Server) HandlePerConn(op wire.Op, newHandler func() Handler) { s.handlers[op] = newHandler }

func (s *Server) adopt(nc net.Conn) {
	c := newConn(nc)
	c.replyBacklog = int(min(backlogBytes, s.largeFrames.Limit/4))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		c.Close()
		return
	}
	s.conns[c] = struct{}{}
	s.awaitGreeting(c)
	c.seat = s.hall.arrive(c.Close)
	s.wg.Go(func() {
		err := s.greet(c)
		if err == nil {
			err = s.serve(c)
		}
		if wire.CodeOf(err) != 0 {
			s.log.Debug("connection refused", "from", nc.RemoteAddr().String(), "why", err)
		}
		_ = c.fail(cmp.Or(err, ErrClosed))
		c.seat.Leave()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
	})
}

func (s *Server) serve(c *Conn) error {
	isNode := c.Peer.Role != cluster.RoleClient && c.Peer.Cluster == s.self.Cluster
	if !isNode {
		c.tasks = make(chan struct{}, maxClientTasks)
		c.mu.Lock()
		c.unread = &s.unread
		c.mu.Unlock()
	}
	if c.standing == guest {
		defer time.AfterFunc(guestTime, c.Close).Stop()
	}
	handlers := map[wire.Op]Handler{}
	req := &Request{Conn: c}
	for {
		// Answers wait only for requests that have already arrived. A peer
		// that does not read stops here, and sends no more work.
		if req.unsent > 0 && (req.unsent >= flushBytes || !c.in.buffered()) {
			if err := c.flush(); err != nil {
				return err
			}
			req.unsent = 0
		}
		header, err := c.header(0)
		if err != nil {
			return c.refuse(header.ID, err)
		}
		handler, size := handlers[header.Op], int(header.Length)
		var refusal error
		if handler == nil {
			handler, refusal = s.route(c, header.Op, isNode)
			handlers[header.Op] = handler
		}
		switch {
		case refusal == nil && (size <= largeFrameBytes || isNode):
			err = dispatch(req, header, handler)
		case refusal == nil && s.largeFrames.Take(size):
			// The limit is on the whole frame, so a trickle cannot keep the budget.
			overdue := time.AfterFunc(stallTimeout+wire.Allowance(size), c.Close)
			err = dispatch(req, header, handler)
			overdue.Stop()
			s.largeFrames.Give(size)
		default:
			if refusal == nil {
				refusal = wire.Errorf(wire.CodeOverloaded, "%s is receiving too many large requests", s.self.Name)
			}
			req.unsent = c.queue(wire.OpError, header.ID, wire.AsError(refusal))
			err = c.discard(size)
		}
		if err != nil || c.in.given {
			return err
		}
	}
}

func dispatch(req *Request, header wire.Header, handler Handler) (err error) {
	if req.Frame, err = req.Conn.frame(header, 0); err != nil {
		return req.Conn.refuse(header.ID, err)
	}
	if err := handler(req); err != nil {
		req.unsent = req.Conn.queue(wire.OpError, req.ID, wire.AsError(err))
	}
	return nil
}

func (s *Server) route(c *Conn, op wire.Op, isNode bool) (Handler, error) {
	if op.NodesOnly() && !isNode {
		return nil, wire.Errorf(wire.CodeRefused, "request %d is for nodes of this cluster only", op)
	}
	if s.handlers[op] == nil {
		return nil, wire.Errorf(wire.CodeRefused, "%s, a %v, does not serve request %d", s.self.Name, s.self.Role, op)
	}
	if err := c.Require(op.Rights()); err != nil {
		return nil, err
	}
	if err := s.reserve(c, op); err != nil {
		return nil, err
	}
	return s.handlers[op](), nil
}

// Flush gives queued answers until ctx ends to leave.
func (s *Server) Flush(ctx context.Context) {
	var flushes sync.WaitGroup
	s.mu.Lock()
	for c := range s.conns {
		flushes.Go(func() {
			defer context.AfterFunc(ctx, c.Close)()
			_ = c.flush() // the peer has gone
		})
	}
	s.mu.Unlock()
	flushes.Wait()
}

// Close ends every connection. It does not wait for the handlers; Wait does.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cancel()
	for c := range s.conns {
		c.Close()
	}
}

// Wait returns once every handler has, after Close.
func (s *Server) Wait() { s.wg.Wait() }
