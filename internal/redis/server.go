// Package redis serves the Redis protocol from a node's own service, on the same keys
// and transactions as the Go library.
//
// A connection gathers the commands that have arrived into a run, which is one
// transaction. A run that writes is ordered by certification. Any other reads a snapshot
// that is proven newer than its arrival. Either way each command takes effect between
// its arrival and its reply, and no reply leaves before the run has committed.
package redis

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/server/service"
)

const (
	maxConns = 10_000
	// maxStrangers bounds the connections that have yet to authenticate.
	maxStrangers = 1024

	tooManyClients = "ERR max number of clients reached"
)

type patience struct {
	// client is how long one may stall, or take to authenticate.
	client time.Duration
	// hoard is how long one may stall on a slot that another waits for.
	hoard time.Duration
	// outage is how long a command is tried again while the cluster fails it. A commit
	// gets a second more. That is less than the 5 seconds after which common clients
	// send a command again.
	outage time.Duration
}

var usualPatience = patience{client: 30 * time.Second, hoard: 2 * time.Second, outage: 3 * time.Second}

// Server is a node's Redis port.
type Server struct {
	listener        net.Listener
	service         func() *service.Service
	gate            *security.Gate
	started         time.Time
	patience        patience
	inputs, outputs *slots
	outputBytes     int
	cursors         *cursors

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu        sync.Mutex
	conns     int
	lastID    int64
	strangers []*conn // oldest first
	executor  *executor
}

// Serve serves until Close, with TLS if the gate has it. current returns the node's
// service; connections end with the one that they began with.
func Serve(listener net.Listener, current func() *service.Service, gate *security.Gate) *Server {
	return serve(listener, current, gate, usualPatience)
}

func serve(listener net.Listener, current func() *service.Service, gate *security.Gate, patience patience) *Server {
	buffers := current().BufferBytes()
	s := &Server{
		listener: listener, service: current, gate: gate, started: time.Now(), patience: patience,
		inputs: newSlots(buffers, patience.hoard), outputs: newSlots(buffers, patience.hoard), outputBytes: outputBytes(buffers), cursors: newCursors(),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.wg.Go(func() {
		for {
			if socket, err := listener.Accept(); err == nil {
				s.adopt(socket)
			} else if errors.Is(err, net.ErrClosed) {
				return
			} else { // out of file descriptors, say
				time.Sleep(50 * time.Millisecond)
			}
		}
	})
	return s
}

func (s *Server) adopt(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if node := s.service(); s.executor == nil || s.executor.node != node {
		s.executor = &executor{node: node, patience: s.patience.outage}
	}
	if s.conns >= maxConns {
		s.turnAway(socket)
		return
	}
	s.conns++
	s.lastID++
	c := newConn(s, transport.Direct(socket))
	c.seat = transport.Arrive(func() {
		s.turnAway(socket)
		c.cancel()
	})
	// The oldest makes room, so that silent connections cannot keep a prompt one out.
	if s.gate != nil {
		if len(s.strangers) == maxStrangers {
			s.strangers[0].abort()
			s.strangers = slices.Delete(s.strangers, 0, 1)
		}
		s.strangers = append(s.strangers, c)
	}
	s.wg.Go(func() {
		c.serve()
		c.seat.Leave()
		s.recognise(c)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.conns--
	})
}

// turnAway closes a connection that has run no command. It says why unless that would take
// a TLS handshake. So little has been sent before that the write cannot block.
func (s *Server) turnAway(socket net.Conn) {
	if s.gate == nil {
		_, _ = socket.Write([]byte("-" + tooManyClients + "\r\n")) // it is closed either way
	}
	_ = socket.Close()
}

// recognise notes that c is no longer a stranger.
func (s *Server) recognise(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.strangers, c); i >= 0 {
		s.strangers = slices.Delete(s.strangers, i, i+1)
	}
}

func (s *Server) connected() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conns
}

// Close ends every connection, after a moment for its last replies, and waits for them.
func (s *Server) Close() {
	_ = s.listener.Close() // fails only if it is closed already
	s.cancel()
	ended := make(chan struct{})
	go func() {
		s.wg.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(3 * farewell): // a read of a disk that has failed never returns
	}
}
