package daemon

import "net"

func serveHTTP(listener net.Listener, node frontend) (stop func()) {
	node.Logger.Warn("this build does not serve HTTP", "error", listener.Close())
	return func() {}
}
