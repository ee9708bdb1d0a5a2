package daemon

import (
	"log/slog"
	"net"
	"slices"
	"strings"

	"github.com/ramdur/ramdur/internal/redis"
	"github.com/ramdur/ramdur/internal/transport"
	"github.com/ramdur/ramdur/internal/web"
)

// port is a listener beside the node's own.
type port struct {
	flag, addr string
	serve      func(net.Listener, Server) (stop func())
	listener   net.Listener
}

// ports are bound before the node starts, so that one in use is found out before
// anything is written, and served once it has.
type ports []*port

func (c *Common) ports() ports {
	return slices.DeleteFunc(ports{
		{flag: "redis-listen", addr: c.redisListen, serve: func(l net.Listener, node Server) func() {
			return redis.Serve(l, node.Service, c.Gate).Close
		}},
		{flag: "http-listen", addr: c.httpListen, serve: func(l net.Listener, node Server) func() {
			return web.Serve(l, node.Service, c.Gate, c.Logger).Close
		}},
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

func (ps ports) serve(node Server, log *slog.Logger) (stop func()) {
	var stops []func()
	for _, p := range ps {
		stops = append(stops, p.serve(p.listener, node))
		log.Info("listening", "protocol", strings.TrimSuffix(p.flag, "-listen"), "addr", p.listener.Addr().String())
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
