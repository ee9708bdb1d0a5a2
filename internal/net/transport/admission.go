package transport

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// maxConns is the number of connections past which the port takes no more clients,
	// however many files the process may open.
	maxConns = 10_000
	// TooManyClients is in the message of every refusal for lack of a seat.
	TooManyClients = "too many client connections"
	// guestTime is how long a guest may stay.
	guestTime = 4 * time.Second
)

// place gives a caller that has greeted its standing, or refuses it.
//
// A caller that names no cluster may be a node that is starting, a health check or an
// operator. If clients are at their limit, a few such at a time are let in as guests. The
// library's sessions name theirs, so they are refused before they can send a commit.
func (s *Server) place(c *Conn) error {
	s.mu.Lock()
	crowded := len(s.conns) > maxConns
	s.mu.Unlock()
	switch {
	case c.Peer.Role != cluster.RoleClient:
		c.standing = newcomer
		c.seat.become(newcomer, 0)
	case !crowded && c.seat.Take():
		c.standing = client
	case c.Peer.Cluster.IsZero() && c.seat.become(guest, 0):
		c.standing = guest
	default:
		return s.full()
	}
	return nil
}

// reserve accounts for the descriptors that a kind of request needs, or refuses it.
func (s *Server) reserve(c *Conn, op wire.Op) error {
	switch {
	case c.standing == guest && !forGuests(op):
		return s.full()
	case relayed(op):
		// A core counts a vnode's connection as the client's that it stands for. A vnode
		// counts the one that it is about to make.
		files := 1
		if s.self.Role != cluster.RoleCore {
			files = 2
		}
		if !c.seat.become(client, files) {
			return s.full()
		}
		c.standing = client
	case c.standing == newcomer:
		c.standing = node
		c.seat.become(node, 0)
	}
	return nil
}

// forGuests reports whether op is a short request of those that find or operate a cluster.
func forGuests(op wire.Op) bool {
	return op == wire.OpPing || op == wire.OpTopology || op == wire.OpNodeStatus || op == wire.OpStatus || op == wire.OpMember
}

// relayed reports whether a vnode serves op through a connection of its own to a core.
func relayed(op wire.Op) bool {
	return op == wire.OpWatch || op == wire.OpBackup || op == wire.OpExport
}

func (s *Server) full() error {
	return wire.Errorf(wire.CodeOverloaded, "%s has %s; it takes at most %d, and %d on all ports with its limit of %d open files",
		s.self.Name, TooManyClients, maxConns, s.hall.shares().clients, s.hall.fileLimit())
}
