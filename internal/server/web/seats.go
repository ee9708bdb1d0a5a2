package web

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"sync"

	"github.com/ramdur/ramdur/internal/net/transport"
)

// maxConns bounds the port's clients and, separately, the connections that are not yet any.
const maxConns = 512

// door counts a listener's connections against the port's bounds and the file descriptors
// of the process. It never stops accepting, so a health check does not queue behind clients.
type door struct {
	net.Listener

	mu        sync.Mutex
	strangers []*seatedConn // oldest first
	clients   int
}

func (d *door) Accept() (net.Conn, error) {
	conn, err := d.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &seatedConn{Conn: conn, door: d}
	c.seat = transport.Arrive(c.evict)
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.strangers) == maxConns {
		d.strangers[0].evict()
		d.forget(d.strangers[0])
	}
	d.strangers = append(d.strangers, c)
	return c, nil
}

// forget reports whether c was a stranger. It needs d.mu.
func (d *door) forget(c *seatedConn) bool {
	before := len(d.strangers)
	d.strangers = slices.DeleteFunc(d.strangers, func(other *seatedConn) bool { return other == c })
	return len(d.strangers) < before
}

type seatedConn struct {
	net.Conn
	door   *door
	seat   *transport.Seat
	client bool // under the door's lock
}

// evict makes the server's next read or write fail, upon which it calls Close.
func (c *seatedConn) evict() { _ = c.Conn.Close() }

// take reports whether the connection is a client's, and makes it one if there is room.
func (c *seatedConn) take() bool {
	d := c.door
	d.mu.Lock()
	defer d.mu.Unlock()
	if !c.client && d.clients < maxConns && c.seat.Take() && d.forget(c) {
		c.client = true
		d.clients++
	}
	return c.client
}

func (c *seatedConn) Close() error {
	err := c.Conn.Close()
	c.seat.Leave()
	d := c.door
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.forget(c); c.client {
		c.client = false
		d.clients--
	}
	return err
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	return context.WithValue(ctx, connKey{}, conn)
}

// takeSeat reports whether clients have room for the connection of a request.
func takeSeat(r *http.Request) bool { return r.Context().Value(connKey{}).(*seatedConn).take() }

// monitors reports whether a request is answered even when clients have no room, so that
// a crowded node is neither restarted as dead nor lost from sight.
func monitors(r *http.Request) bool {
	return r.URL.Path == "/healthz" || r.URL.Path == "/readyz" || r.URL.Path == "/metrics"
}
