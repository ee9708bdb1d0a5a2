package service

import "github.com/ramdur/ramdur/internal/net/transport"

// Lookahead returns what a connection's read handler calls for each request.
func Lookahead(prefetch func([][]byte)) func(*transport.Request, [][]byte) {
	return newLookahead(prefetch).from
}
