package daemon

import (
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"strings"

	"github.com/ramdur/ramdur/internal/security"
	"github.com/ramdur/ramdur/internal/service"
	"github.com/ramdur/ramdur/internal/transport"
)

// frontend is what the Redis and HTTP ports are served from.
type frontend struct {
	// Service returns the node's service. A vnode gets another when a restored
	// cluster takes the place of its own.
	Service func() *service.Service
	Gate    *security.Gate
	Logger  *slog.Logger
}

// port is a listener beside the node's own.
type port struct {
	flag, addr string
	serve      func(net.Listener, frontend) (stop func())
	listener   net.Listener
}

// ports are bound before the node starts, so that one in use is found out before
// anything is written, and served once it has.
type ports []*port

func (c *Common) ports() ports {
	return slices.DeleteFunc(ports{
		{flag: "redis-listen", addr: c.redisListen, serve: serveRedis},
		{flag: "http-listen", addr: c.httpListen, serve: serveHTTP},
	}, func(p *port) bool { return p.addr == "" })
}

func (ps ports) bind() (err error) {
	for _, p := range ps {
		if p.listener, err = transport.Bind(p.addr, p.flag); err != nil {
			return err
		}
	}
	return nil
}

func (ps ports) serve(node frontend) (stop func()) {
	var stops []func()
	for _, p := range ps {
		listener := p.listener
		if config := node.Gate.ServerTLS(); config != nil {
			listener = tls.NewListener(listener, config)
		}
		stops = append(stops, p.serve(listener, node))
		node.Logger.Info("listening", "protocol", strings.TrimSuffix(p.flag, "-listen"), "addr", listener.Addr().String())
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

func (ps ports) close() {
	for _, p := range ps {
		if p.listener != nil {
			_ = p.listener.Close() // its server may have closed it already
		}
	}
}
