package daemon

import (
	"net"
	"slices"
	"sync/atomic"

	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/redis"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/server/web"
)

// ports are the listeners beside the node's own. They are opened before the node starts,
// so that one in use is found out before anything is written, and so that health checks
// are answered during a long start.
type ports struct {
	common *Common
	redis  net.Listener
	node   atomic.Pointer[Server]
	stops  []func()
}

func (p *ports) open() (err error) {
	c := p.common
	if c.redisListen != "" {
		if p.redis, err = transport.Bind(c.redisListen, "redis-listen"); err != nil {
			return err
		}
		p.stops = append(p.stops, func() { _ = p.redis.Close() }) // its server may have closed it already
	}
	if c.httpListen != "" {
		listener, err := transport.Bind(c.httpListen, "http-listen")
		if err != nil {
			return err
		}
		p.stops = append(p.stops, web.Serve(listener, p.service, c.Gate, c.Logger).Close)
		c.Logger.Info("listening", "protocol", "http", "addr", listener.Addr().String())
	}
	return nil
}

func (p *ports) service() *service.Service {
	if node := p.node.Load(); node != nil {
		return (*node).Service()
	}
	return nil
}

// attach puts a node that has started behind the ports.
func (p *ports) attach(node Server) {
	if p.node.Store(&node); p.redis != nil {
		p.stops = append(p.stops, redis.Serve(p.redis, node.Service, p.common.Gate).Close)
		p.common.Logger.Info("listening", "protocol", "redis", "addr", p.redis.Addr().String())
	}
}

func (p *ports) close() {
	for _, stop := range slices.Backward(p.stops) {
		stop()
	}
}
