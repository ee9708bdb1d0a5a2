//go:build !linux

package transport

import "net"

// Direct returns nc; only Linux has a faster form.
func Direct(nc net.Conn) net.Conn { return nc }
