package gossip

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	maxPacketBytes = 64 * units.KiB
	packetTimeout  = 500 * time.Millisecond
)

// placeholder is every member's IP address as far as memberlist knows. It is
// never dialled: a member's name is its real address, which may be a host name.
var placeholder = netip.MustParseAddrPort("127.0.0.1:1")

var errNoName = errors.New("gossip needs the member's name to find it")

// carrier takes memberlist's packets and streams over the node's own port, so a
// node has one address, and gossip passes the same handshake as everything else.
type carrier struct {
	self    wire.Hello
	peers   *transport.Pool
	packets chan *memberlist.Packet
	streams chan net.Conn
	ctx     context.Context
	cancel  context.CancelFunc
}

func newCarrier(server *transport.Server) *carrier {
	c := &carrier{
		self: server.Self(), peers: transport.NewPool(server.Self()),
		packets: make(chan *memberlist.Packet, 256), streams: make(chan net.Conn),
	}
	c.ctx, c.cancel = context.WithCancel(server.Context())
	server.Handle(wire.OpGossipPacket, c.servePacket)
	server.Handle(wire.OpGossipStream, c.serveStream)
	return c
}

func (c *carrier) servePacket(req *transport.Request) error {
	var packet wire.Blob
	if err := req.Body.Whole(&packet); err != nil {
		return err
	}
	if len(packet) > maxPacketBytes {
		return wire.Errorf(wire.CodeTooLarge, "gossip packet is %v; the limit is %v", units.Bytes(len(packet)), units.Bytes(maxPacketBytes))
	}
	select {
	case c.packets <- &memberlist.Packet{Buf: bytes.Clone(packet), From: net.UDPAddrFromAddrPort(placeholder), Timestamp: time.Now()}:
	default: // packets may be lost
	}
	return nil
}

func (c *carrier) serveStream(req *transport.Request) error {
	defer req.Conn.Close()
	if err := req.Conn.Write(wire.OpReply, req.ID, wire.Empty{}); err != nil {
		return err
	}
	select {
	case c.streams <- req.Conn.Raw():
		<-req.Conn.Done()
	case <-c.ctx.Done():
	}
	return nil
}

func (c *carrier) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	if to.Name == "" {
		return time.Time{}, errNoName
	}
	if peer := c.peers.Peer(to.Name); !peer.Post(wire.OpGossipPacket, wire.Blob(packet)) {
		packet = bytes.Clone(packet)
		go func() {
			if _, err := peer.Connect(c.ctx, packetTimeout); err == nil {
				peer.Post(wire.OpGossipPacket, wire.Blob(packet))
			}
		}()
	}
	return time.Now(), nil
}

func (c *carrier) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	conn, err := transport.Dial(ctx, to.Name, c.self)
	if err != nil {
		return nil, err
	}
	if err = conn.Write(wire.OpGossipStream, 0, wire.Empty{}); err == nil {
		err = conn.Expect(wire.OpReply, timeout, wire.Empty{})
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return conn.Raw(), nil
}

func (c *carrier) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return placeholder.Addr().AsSlice(), int(placeholder.Port()), nil
}

func (c *carrier) WriteTo([]byte, string) (time.Time, error)           { return time.Time{}, errNoName }
func (c *carrier) DialTimeout(string, time.Duration) (net.Conn, error) { return nil, errNoName }
func (c *carrier) PacketCh() <-chan *memberlist.Packet                 { return c.packets }
func (c *carrier) StreamCh() <-chan net.Conn                           { return c.streams }

func (c *carrier) Shutdown() error {
	c.cancel()
	c.peers.Close()
	return nil
}
