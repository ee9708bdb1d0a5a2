package transport

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// Listener is a node's one port. It outlives the Server behind it, so a node
// can claim its port before it has state, and keep it if its cluster changes.
type Listener struct {
	net       net.Listener
	advertise string
	server    atomic.Pointer[Server]
	done      chan struct{}
}

// Bind listens on addr, which the named flag gave.
func Bind(addr, flag string) (net.Listener, error) {
	nl, err := net.Listen("tcp", addr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen on %s: %w; stop the process that has the port, or choose another with --%s", addr, syscall.EADDRINUSE, flag)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", addr, err)
	}
	return nl, nil
}

// Listen binds addr. Other nodes are told to dial advertise or, if that is
// empty, the bound address.
func Listen(addr, advertise string) (*Listener, error) {
	nl, err := Bind(addr, "listen")
	if err != nil {
		return nil, err
	}
	if advertise == "" {
		advertise = nl.Addr().String()
		if nl.Addr().(*net.TCPAddr).IP.IsUnspecified() {
			err = fmt.Errorf("%s is every interface; say with --advertise which HOST:PORT other nodes should dial", addr)
		}
	}
	if err == nil {
		err = cluster.CheckAddr(advertise)
	}
	if err != nil {
		return nil, errors.Join(err, nl.Close())
	}
	l := &Listener{net: nl, advertise: advertise, done: make(chan struct{})}
	go l.acceptLoop()
	return l, nil
}

// Addr returns the address that others should dial.
func (l *Listener) Addr() string { return l.advertise }

// Attach hands new connections to s. Until it is called they are dropped.
func (l *Listener) Attach(s *Server) { l.server.Store(s) }

func (l *Listener) acceptLoop() {
	defer close(l.done)
	for {
		nc, err := l.net.Accept()
		switch s := l.server.Load(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of file descriptors, say
			time.Sleep(50 * time.Millisecond)
		case s == nil:
			_ = nc.Close()
		default:
			s.adopt(nc)
		}
	}
}

// Close releases the port.
func (l *Listener) Close() {
	_ = l.net.Close() // fails only if it is closed already
	<-l.done
}
