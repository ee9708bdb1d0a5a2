// Package transport carries frames over TCP.
//
// Many requests share one connection, and frames that are ready together go
// out in one write. Everything queued for a connection is bounded, so a stalled
// peer costs a fixed amount of memory and delays nobody else.
package transport

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// backlogBytes is the unsent output past which Send refuses.
	backlogBytes = 8 * units.MiB
	// keepBytes is the largest buffer that a connection holds on to.
	keepBytes = 1 * units.MiB
	// stallTimeout ends a connection that makes no progress in the middle of
	// a write, or of reading a large frame.
	stallTimeout = 30 * time.Second
)

var (
	// ErrBacklog means that the peer is not taking what was already sent.
	ErrBacklog = wire.Errorf(wire.CodeOverloaded, "the connection has too much unsent data")
	// ErrClosed means that this side closed the connection.
	ErrClosed = errors.New("connection closed")
)

// Conn is a connection after its handshake. One goroutine may receive, and any
// number may send.
type Conn struct {
	// Peer is the other side's greeting.
	Peer wire.Hello

	// net is socket, or TLS over it.
	net, socket net.Conn
	rights      security.Rights // of a server's caller
	in          input
	// seat is that of a server's caller. standing is what the serving goroutine last made it.
	seat     *Seat
	standing standing
	// replyBacklog is the unsent output past which a server's late answers are refused.
	replyBacklog int
	// tasks has a token for each request of a client that is being worked on.
	tasks chan struct{}

	mu      sync.Mutex
	out     *codec.Writer
	unread  *unread // of the server, if the peer is its client
	owed    int     // to unread, for what is in out
	flusher bool    // the background flusher has been started
	woken   bool    // and will look at out again
	crowded bool    // more frames are likely to follow at once
	err     error

	flushing sync.Mutex // held while writing; guards the rest
	spare    []byte
	patience time.Duration
	deadline time.Time

	// unsent says that a flush is due, and holds how many goroutines it waits for.
	unsent atomic.Bool
	holds  atomic.Int32

	wake   chan struct{}
	closed chan struct{}
}

func newConn(nc net.Conn) *Conn {
	nc = Direct(nc)
	return &Conn{
		net: nc, socket: nc, in: input{body: codec.NewReader(nil), limit: wire.MaxHelloBytes}, out: codec.NewWriter(nil),
		patience: stallTimeout, wake: make(chan struct{}, 1), closed: make(chan struct{}),
	}
}

// Send queues a frame and returns without waiting for the network. If it
// returns an error, nothing was sent.
func (c *Conn) Send(op wire.Op, id uint32, body codec.Encodable) error {
	return c.send(op, id, body, backlogBytes, true)
}

// send is Send with the caller's bound on the backlog, and its guess whether
// other goroutines are about to send too.
func (c *Conn) send(op wire.Op, id uint32, body codec.Encodable, backlog int, crowded bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	if len(c.out.Buf) > backlog {
		return ErrBacklog
	}
	c.appendFrame(op, id, body)
	c.crowded = c.crowded || crowded
	if c.unsent.Store(true); c.holds.Load() == 0 {
		c.wakeFlusher()
	}
	return nil
}

// wakeFlusher needs c.mu.
func (c *Conn) wakeFlusher() {
	if !c.flusher {
		c.flusher = true
		go c.flushLoop()
	}
	if !c.woken {
		c.woken = true
		c.wake <- struct{}{}
	}
}

// hold keeps what is sent from leaving until a matching release. It stands for a
// goroutine that can run now and is likely to send, and so must end without blocking.
func (c *Conn) hold() { c.holds.Add(1) }

func (c *Conn) release() {
	if c.holds.Add(-1) == 0 && c.unsent.Load() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.wakeFlusher()
	}
}

// queue adds a frame that the caller will flush, and returns the unsent bytes.
func (c *Conn) queue(op wire.Op, id uint32, body codec.Encodable) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.appendFrame(op, id, body)
	return len(c.out.Buf)
}

// Write sends a frame and waits until the network has taken it. Streams use it
// to go at their reader's pace.
func (c *Conn) Write(op wire.Op, id uint32, body codec.Encodable) error {
	c.queue(op, id, body)
	return c.flush()
}

func (c *Conn) flushLoop() {
	for {
		select {
		case <-c.wake:
		case <-c.closed:
			return
		}
		c.mu.Lock()
		crowded := c.crowded
		c.mu.Unlock()
		if crowded {
			// Goroutines that can run now get to add their frames first. With
			// none, this returns at once, so an idle connection is not delayed.
			runtime.Gosched()
		}
		c.mu.Lock()
		c.woken, c.crowded = false, false
		c.mu.Unlock()
		if c.flush() != nil {
			return
		}
	}
}

func (c *Conn) flush() error {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	c.mu.Lock()
	buf, owed, err := c.out.Buf, c.owed, c.err
	c.owed = 0
	c.unsent.Store(false)
	if len(buf) > 0 {
		c.out.Buf, c.spare = c.spare[:0], nil
	}
	c.mu.Unlock()
	if err != nil || len(buf) == 0 {
		return err
	}
	for rest := buf; len(rest) > 0; {
		// Moving a deadline costs more than reading the clock.
		if now := time.Now(); c.deadline.Sub(now) < c.patience {
			c.deadline = now.Add(c.patience + c.patience/4)
			_ = c.net.SetWriteDeadline(c.deadline) // if it fails, so does the write
		}
		// In pieces, for TLS cannot go on with a write that has timed out.
		n, err := c.net.Write(rest[:min(len(rest), keepBytes)])
		if err != nil && (n == 0 || !errors.Is(err, os.ErrDeadlineExceeded)) {
			return c.fail(err)
		}
		if rest = rest[n:]; owed > 0 && len(rest) > 0 {
			c.unread.give(c, 0)
		}
	}
	if owed > 0 {
		c.unread.give(c, owed)
	}
	if cap(buf) <= keepBytes {
		c.spare = buf
	}
	return nil
}

// SetPatience sets how long a write may make no progress.
func (c *Conn) SetPatience(d time.Duration) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	c.patience, c.deadline = d, time.Time{}
}

// fail closes the connection, and returns the first reason given for that.
func (c *Conn) fail(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = fmt.Errorf("%s: %w", c.socket.RemoteAddr(), err)
		close(c.closed)
		_ = c.socket.Close() // nothing more can be done for this peer
		if c.unread != nil {
			c.unread.give(c, math.MaxInt)
		}
	}
	return c.err
}

// Close drops the connection and whatever is unsent.
func (c *Conn) Close() { _ = c.fail(ErrClosed) }

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.closed }

// Raw gives the connection over to another protocol. Closing the result closes c.
func (c *Conn) Raw() net.Conn {
	buffered := bytes.Clone(c.in.buf[c.in.start:c.in.end])
	c.in.start, c.in.given = c.in.end, true
	return rawConn{Conn: c.net, in: io.MultiReader(bytes.NewReader(buffered), c.net), owner: c}
}

type rawConn struct {
	net.Conn
	in    io.Reader
	owner *Conn
}

func (r rawConn) Read(p []byte) (int, error) { return r.in.Read(p) }

func (r rawConn) Close() error {
	r.owner.Close()
	return nil
}
