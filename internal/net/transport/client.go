package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// watchPeriod is how often calls are checked for their timeouts. One timer
	// per connection is much cheaper than one per call.
	watchPeriod = 50 * time.Millisecond
	// deadAfter is how long a connection may leave every call unanswered
	// before it is replaced; TCP alone would take minutes to notice.
	deadAfter = 5 * time.Second
)

var (
	// ErrNotSent is in the chain of an error if the request never left.
	ErrNotSent = errors.New("not sent")
	// ErrTimeout means that no answer came in time.
	ErrTimeout = errors.New("no answer in time")
)

// Client makes concurrent calls over one connection.
type Client struct {
	conn *Conn

	mu       sync.Mutex
	pending  map[uint32]*call
	lastID   uint32
	tick     int64 // of the watcher
	watching bool
	unheard  int64 // the tick of the first call since the last answer; 0 if none
	err      error

	inFlight atomic.Int32
}

type call struct {
	reply    codec.Decodable
	deadline int64 // in ticks
	done     chan error
	holds    bool // the connection, from its answer until its caller runs
}

var calls = sync.Pool{New: func() any { return &call{done: make(chan error, 1)} }}

// NewClient takes over the receiving side of conn.
func NewClient(conn *Conn) *Client {
	c := &Client{conn: conn, pending: map[uint32]*call{}, tick: 1}
	go c.receiveLoop()
	return c
}

// Conn returns the connection, for requests that have no answer.
func (c *Client) Conn() *Conn { return c.conn }

// InFlight returns the number of calls that await an answer.
func (c *Client) InFlight() int { return int(c.inFlight.Load()) }

// Call sends a request and decodes its answer into reply, which must not keep
// pointers into the frame. Neither is touched once Call has returned.
func (c *Client) Call(ctx context.Context, timeout time.Duration, op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	this := calls.Get().(*call)
	this.reply = reply
	crowded := c.inFlight.Add(1) > 1
	defer func() {
		if c.inFlight.Add(-1); this.holds {
			c.conn.release()
		}
		this.reply, this.holds = nil, false
		calls.Put(this)
	}()

	id, err := c.register(this, timeout)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	if err = c.conn.send(op, id, request, backlogBytes, crowded); err != nil {
		c.withdraw(id, this)
		return fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	cancelled := ctx.Done()
	if cancelled == nil {
		return <-this.done
	}
	select {
	case err = <-this.done:
		return err
	case <-cancelled:
		if c.withdraw(id, this) {
			return nil
		}
		return ctx.Err()
	}
}

func (c *Client) register(this *call, timeout time.Duration) (uint32, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return 0, c.err
	}
	if c.lastID++; c.lastID == 0 { // 0 is for requests without an answer
		c.lastID++
	}
	// The next tick may come at once, so it does not count, and the rest round up.
	this.deadline = c.tick + 1 + int64((timeout-1)/watchPeriod) + 1
	c.pending[c.lastID] = this
	if c.unheard == 0 {
		c.unheard = c.tick
	}
	if !c.watching {
		c.watching = true
		go c.watch()
	}
	return c.lastID, nil
}

// withdraw ends a call early. If another goroutine is already completing it,
// withdraw waits for that, and reports whether the call succeeded after all.
func (c *Client) withdraw(id uint32, this *call) (succeeded bool) {
	c.mu.Lock()
	_, waiting := c.pending[id]
	if waiting {
		c.abandon(id)
	}
	c.mu.Unlock()
	return !waiting && <-this.done == nil
}

// abandon forgets a call that got no answer, and ends the connection if no other
// call has had one for too long. c.mu is held.
func (c *Client) abandon(id uint32) {
	delete(c.pending, id)
	if c.unheard != 0 && c.tick-c.unheard >= int64(deadAfter/watchPeriod) {
		_ = c.conn.fail(ErrTimeout)
	}
}

func (c *Client) receiveLoop() {
	for {
		frame, err := c.conn.Receive(0)
		if err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			// Not wrapped: a code in it would pass for the answer to each call.
			err = fmt.Errorf("connection lost: %s", err.Error())
			c.err = err
			for id, this := range c.pending {
				delete(c.pending, id)
				this.done <- err
			}
			return
		}
		c.mu.Lock()
		this := c.pending[frame.ID]
		delete(c.pending, frame.ID)
		c.unheard = 0
		c.mu.Unlock()
		// Callers that are answered together tend to call again together.
		if this != nil {
			this.holds = true
			c.conn.hold()
		}
		switch {
		case this == nil: // it timed out or was withdrawn
		case frame.Op == wire.OpReply:
			this.done <- frame.Body.Whole(this.reply)
		case frame.Op == wire.OpError:
			this.done <- frame.Err()
		default:
			this.done <- fmt.Errorf("%w: frame of kind %d in answer to a call", codec.ErrMalformed, frame.Op)
		}
	}
}

// keepAlive gives a connection that carries no calls a way to be found dead.
func (c *Client) keepAlive() {
	for {
		select {
		case <-c.conn.closed:
			return
		case <-time.After(deadAfter / 4):
			// A connection that keeps timing out is closed by the watcher.
			_ = c.Call(context.Background(), deadAfter, wire.OpPing, wire.Empty{}, wire.Empty{})
		}
	}
}

// watch runs while there are calls, and fails those that are overdue.
func (c *Client) watch() {
	ticker := time.NewTicker(watchPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-c.conn.closed:
			return
		case <-ticker.C:
		}
		if !c.expire() {
			return
		}
	}
}

func (c *Client) expire() (watching bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick++
	for id, this := range c.pending {
		if this.deadline > c.tick {
			continue
		}
		c.abandon(id)
		this.done <- fmt.Errorf("%s: %w", c.conn.socket.RemoteAddr(), ErrTimeout)
	}
	c.watching = len(c.pending) > 0
	return c.watching
}
