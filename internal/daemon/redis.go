package daemon

import "net"

func serveRedis(listener net.Listener, node frontend) (stop func()) {
	node.Logger.Warn("this build does not serve Redis", "error", listener.Close())
	return func() {}
}
