package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	handshakeTimeout = 2 * time.Second
	// maxGreetings bounds the connections that have yet to prove anything.
	maxGreetings = 1024
	// recheckPeriod is how long a connection outlives the withdrawal of its token.
	recheckPeriod = time.Second
)

// introduce is the caller's side of the handshake.
func (c *Conn) introduce(ctx context.Context, self *wire.Hello) error {
	if config := self.Credentials.TLS(); config != nil {
		ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
		defer cancel()
		secured := tls.Client(c.socket, config)
		if err := secured.HandshakeContext(ctx); err != nil {
			return explainTLS(err)
		}
		c.net = secured
	}
	if err := c.Write(wire.OpHello, 0, self); err != nil {
		return err
	}
	if err := c.Expect(wire.OpHello, handshakeTimeout, &c.Peer); err != nil {
		return explainTLS(err)
	}
	if !self.Cluster.IsZero() && !self.Meets(&c.Peer) { // which the release of format 1 cannot see
		return wire.Errorf(wire.CodeWrongCluster, "%s has not followed the cores to their new addresses", c.Peer.Name)
	}
	return nil
}

// explainTLS turns the failures that trying again cannot mend into denials.
func explainTLS(err error) error {
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return wire.Errorf(wire.CodeDenied, "the node does not use TLS")
	}
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return wire.Errorf(wire.CodeDenied, "the node's certificate is not trusted: %v", bad.Err)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return wire.Errorf(wire.CodeDenied, "the node refused the handshake: %v", alert.Err)
	}
	return err
}

// greet is the server's side of the handshake. It settles the caller's rights.
func (s *Server) greet(c *Conn) error {
	// The limit is on the whole greeting, however slowly it is fed in.
	defer time.AfterFunc(2*handshakeTimeout, c.Close).Stop()
	defer s.greeted(c)
	if err := s.secure(c); err != nil {
		return err
	}
	header, err := c.header(0)
	if err != nil {
		return c.refuse(0, err)
	}
	frame, err := c.frame(header, 0)
	if err != nil {
		return c.refuse(header.ID, err)
	}
	if frame.Op != wire.OpHello {
		return c.refuse(frame.ID, wire.Errorf(wire.CodeInvalid, "a connection must start with a greeting"))
	}
	if err := frame.Body.Whole(&c.Peer); err != nil {
		return c.refuse(frame.ID, wire.Errorf(wire.CodeInvalid, "greeting: %v", err))
	}
	if err := s.admit(c); err != nil {
		return c.refuse(frame.ID, err)
	}
	if err := s.place(c); err != nil {
		return c.refuse(frame.ID, err)
	}
	c.in.limit = wire.MaxBodyBytes
	return c.Write(wire.OpHello, frame.ID, &s.self)
}

// secure starts TLS if the server has it. Without it nobody can be told from a node.
func (s *Server) secure(c *Conn) error {
	config := s.Gate.NodeTLS()
	if config == nil {
		c.rights = security.Node
		return nil
	}
	secured := tls.Server(c.socket, config)
	err := secured.Handshake()
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		return c.refuse(0, wire.Errorf(wire.CodeDenied, "the node requires TLS"))
	}
	if err != nil {
		return err
	}
	c.flushing.Lock() // Flush may come at any time
	c.net = secured
	c.flushing.Unlock()
	if security.IsNode(new(secured.ConnectionState())) {
		c.rights = security.Node
	}
	return nil
}

// admit checks who the caller says it is. Before that it is told nothing of this node.
func (s *Server) admit(c *Conn) error {
	if c.rights != security.Node {
		switch c.rights = s.Gate.Authenticate(c.Peer.Credentials.Token()); {
		case c.Peer.Role != cluster.RoleClient:
			return wire.Errorf(wire.CodeDenied, "a %v must present a node's certificate", c.Peer.Role)
		case c.rights == security.None && c.Peer.Credentials.Token() == "":
			return wire.Errorf(wire.CodeDenied, "the node requires a token")
		case c.rights == security.None:
			return wire.Errorf(wire.CodeDenied, "the token is not valid")
		}
	}
	if !c.Peer.Cluster.IsZero() && c.Peer.Cluster != s.self.Cluster {
		if s.Stranger != nil {
			s.Stranger(c.Peer)
		}
		return wire.Errorf(wire.CodeWrongCluster, "wrong cluster identity: %s belongs to cluster %v, not %v", s.self.Name, s.self.Cluster, c.Peer.Cluster)
	}
	if !c.Peer.Cluster.IsZero() && !c.Peer.Meets(&s.self) {
		return wire.Errorf(wire.CodeWrongCluster, "wrong cluster identity: %s belongs to a copy of cluster %v, or to cores that have moved and gone on apart", s.self.Name, s.self.Cluster)
	}
	if c.Peer.Role != cluster.RoleClient && s.Screen != nil {
		if err := s.Screen(&c.Peer); err != nil {
			return err
		}
	}
	if c.rights != security.Node && s.Gate.NeedsToken() {
		s.wg.Go(func() { s.recheck(c) })
	}
	return nil
}

// recheck ends a connection whose token has other rights than it had.
func (s *Server) recheck(c *Conn) {
	for {
		select {
		case <-c.closed:
			return
		case <-time.After(recheckPeriod):
			if s.Gate.Authenticate(c.Peer.Credentials.Token()) != c.rights {
				c.Close()
			}
		}
	}
}

// awaitGreeting makes room for c by ending the handshake that has taken longest,
// so that silent connections cannot keep a prompt one out. s.mu is held.
func (s *Server) awaitGreeting(c *Conn) {
	if len(s.greeting) == maxGreetings {
		s.greeting[0].Close()
		s.greeting = slices.Delete(s.greeting, 0, 1)
	}
	s.greeting = append(s.greeting, c)
}

func (s *Server) greeted(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.greeting, c); i >= 0 {
		s.greeting = slices.Delete(s.greeting, i, i+1)
	}
}

// Require returns an error unless the caller has the given rights.
func (c *Conn) Require(rights security.Rights) error {
	if c.rights < rights {
		return wire.Errorf(wire.CodeDenied, "the request needs %v rights, and the token has %v rights", rights, c.rights)
	}
	return nil
}
