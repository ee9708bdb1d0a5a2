package transport

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// redialPause is the least time between a failed dial and the next.
const redialPause = 50 * time.Millisecond

// Peer keeps one connection to an address, dialling again when it is needed.
type Peer struct {
	addr   string
	pool   *Pool
	client atomic.Pointer[Client]
	wanted atomic.Bool // asked for since the last Prune

	mu       sync.Mutex
	dialing  chan struct{} // closed when the dial in progress ends
	failedAt time.Time
	failure  error
	closed   bool
}

// Connected returns the client if there is a connection. If not, it starts to
// make one and returns nil.
func (p *Peer) Connected() *Client {
	if c := p.live(); c != nil {
		return c
	}
	_, _ = p.dial()
	return nil
}

// InFlight returns the number of calls that await an answer.
func (p *Peer) InFlight() int {
	if c := p.client.Load(); c != nil {
		return c.InFlight()
	}
	return 0
}

// Boarding reports whether a write is about to leave, which a call made now would share.
func (p *Peer) Boarding() bool {
	c := p.client.Load()
	return c != nil && (c.conn.holds.Load() > 0 || c.conn.unsent.Load())
}

func (p *Peer) live() *Client {
	c := p.client.Load()
	if c == nil {
		return nil
	}
	select {
	case <-c.conn.closed:
		return nil
	default:
		return c
	}
}

// dial makes sure that a dial is in progress, and returns a channel that is
// closed when it ends; or it returns why there will be none just now.
func (p *Peer) dial() (<-chan struct{}, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.closed:
		return nil, ErrClosed
	case p.dialing != nil:
		return p.dialing, nil
	case time.Since(p.failedAt) < redialPause:
		return nil, p.failure
	}
	done := make(chan struct{})
	if p.live() != nil {
		close(done)
		return done, nil
	}
	p.dialing = done
	go func() {
		conn, err := Dial(p.pool.ctx, p.addr, p.pool.self)
		p.mu.Lock()
		defer p.mu.Unlock()
		switch {
		case err != nil:
			p.failedAt, p.failure = time.Now(), err
		case p.closed:
			conn.Close()
		default:
			client := NewClient(conn)
			p.client.Store(client)
			p.failure = nil
			if p.pool.self.Role != cluster.RoleClient {
				go client.keepAlive()
			}
		}
		p.dialing = nil
		close(done)
	}()
	return done, nil
}

// Connect returns the client, waiting at most timeout for a dial. Its errors
// match ErrNotSent.
func (p *Peer) Connect(ctx context.Context, timeout time.Duration) (*Client, error) {
	if c := p.live(); c != nil {
		return c, nil
	}
	done, err := p.dial()
	if err == nil {
		select {
		case <-done:
			if c := p.live(); c != nil {
				return c, nil
			}
			err = p.lastFailure()
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(timeout):
			err = fmt.Errorf("%s: %w", p.addr, ErrTimeout)
		}
	}
	return nil, fmt.Errorf("%w: %w", ErrNotSent, err)
}

func (p *Peer) lastFailure() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failure == nil {
		return ErrClosed
	}
	return p.failure
}

// Call connects if need be and makes a call; see Client.Call.
func (p *Peer) Call(ctx context.Context, timeout time.Duration, op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	c, err := p.Connect(ctx, timeout)
	if err != nil {
		return err
	}
	return c.Call(ctx, timeout, op, request, reply)
}

// Post sends a request that has no answer, if there is a connection with room
// for it, and reports whether it did. It never blocks.
func (p *Peer) Post(op wire.Op, request codec.Encodable) bool {
	c := p.Connected()
	return c != nil && c.conn.Send(op, 0, request) == nil
}

// PostNow is Post without first letting other goroutines add their frames to the write.
func (p *Peer) PostNow(op wire.Op, request codec.Encodable) bool {
	c := p.Connected()
	return c != nil && c.conn.send(op, 0, request, backlogBytes, false) == nil
}

// Disconnect drops the connection. The next use makes a new one.
func (p *Peer) Disconnect() {
	if c := p.client.Load(); c != nil {
		c.conn.Close()
	}
}

func (p *Peer) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.Disconnect()
}

// Pool holds one Peer per address. Traffic that must not wait behind other
// traffic uses a pool of its own.
type Pool struct {
	self   wire.Hello
	ctx    context.Context
	cancel context.CancelFunc

	mu    sync.RWMutex
	peers map[string]*Peer
}

// NewPool returns a pool whose connections introduce themselves as self.
func NewPool(self wire.Hello) *Pool {
	ctx, cancel := context.WithCancel(context.Background())
	return &Pool{self: self, ctx: ctx, cancel: cancel, peers: map[string]*Peer{}}
}

// Peer returns the peer at addr.
func (p *Pool) Peer(addr string) *Peer {
	p.mu.RLock()
	peer := p.peers[addr]
	p.mu.RUnlock()
	if peer == nil {
		p.mu.Lock()
		if peer = p.peers[addr]; peer == nil {
			peer = &Peer{addr: addr, pool: p, closed: p.ctx.Err() != nil}
			p.peers[addr] = peer
		}
		p.mu.Unlock()
	}
	if !peer.wanted.Load() {
		peer.wanted.Store(true)
	}
	return peer
}

// Prune closes and forgets the idle peers that have not been asked for since
// the last Prune, so that nodes which come and go leave nothing behind.
func (p *Pool) Prune() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for addr, peer := range p.peers {
		if !peer.wanted.Swap(false) && peer.InFlight() == 0 {
			peer.close()
			delete(p.peers, addr)
		}
	}
}

// Close ends every connection, for good.
func (p *Pool) Close() {
	p.cancel()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, peer := range p.peers {
		peer.close()
	}
}
