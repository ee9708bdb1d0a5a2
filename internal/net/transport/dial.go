package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Dial connects to addr and introduces itself as self. If self names a
// cluster, a node of any other refuses with wire.CodeWrongCluster. If it names none,
// a Redis or HTTP port gives a *WrongPortError.
func Dial(ctx context.Context, addr string, self wire.Hello) (*Conn, error) {
	dialer := net.Dialer{Timeout: handshakeTimeout}
	nc, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := newConn(nc)
	defer context.AfterFunc(ctx, func() { _ = c.fail(context.Cause(ctx)) })()
	introduce := c.introduce
	if self.Cluster.IsZero() {
		introduce = c.introduceOrIdentify
	}
	if err = introduce(ctx, &self); err != nil {
		c.Close()
		return nil, fmt.Errorf("greeting %s: %w", addr, err)
	}
	c.in.limit = wire.MaxBodyBytes
	return c, nil
}

// OpenStream sends one request on a connection of its own, which is closed when
// ctx ends. The caller reads the answer and closes it.
func OpenStream(ctx context.Context, addr string, self wire.Hello, op wire.Op, request codec.Encodable) (*Conn, error) {
	c, err := Dial(ctx, addr, self)
	if err != nil {
		return nil, err
	}
	go func() {
		select {
		case <-ctx.Done():
			_ = c.fail(context.Cause(ctx))
		case <-c.closed:
		}
	}()
	return c, c.Write(op, 0, request) // a failed write closes c
}

// Ask makes one call on a connection of its own, and returns who answered.
func Ask(ctx context.Context, addr string, self wire.Hello, op wire.Op, request codec.Encodable, reply codec.Decodable) (wire.Hello, error) {
	c, err := OpenStream(ctx, addr, self, op, request)
	if err != nil {
		return wire.Hello{}, err
	}
	defer c.Close()
	return c.Peer, c.Expect(wire.OpReply, 0, reply)
}

// Hopeless reports whether err, from dialling, says that no RAM-DUR node of this
// protocol, and with these credentials, is at the address, as opposed to one that is slow or still starting.
func Hopeless(err error) bool {
	dns, isDNS := errors.AsType[*net.DNSError](err)
	return errors.Is(err, syscall.ECONNREFUSED) || isDNS && dns.IsNotFound || wire.CodeOf(err) == wire.CodeFormat || wire.CodeOf(err) == wire.CodeDenied
}
