package service

import (
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/prefetch"
)

// lookahead prefetches the keys of single-key reads that have arrived together on one
// connection. A backend does that by itself for the keys of one read.
type lookahead struct {
	prefetch func(keys [][]byte)
	// covered is how many of the coming requests have been looked at.
	covered int
	body    *codec.Reader
	next    wire.ReadRequest
	keys    [prefetch.Batch][]byte
}

func newLookahead(prefetch func(keys [][]byte)) *lookahead {
	return &lookahead{prefetch: prefetch, body: codec.NewReader(nil)}
}

// from is called for each request, with its keys.
func (l *lookahead) from(req *transport.Request, keys [][]byte) {
	if l.covered > 0 {
		l.covered--
		return
	}
	if l.prefetch == nil || len(keys) != 1 {
		return
	}
	batch := append(l.keys[:0], keys[0])
	for body := range req.Following {
		l.body.Reset(body)
		if len(batch) == cap(batch) || l.body.Whole(&l.next) != nil || len(l.next.Keys) != 1 {
			break
		}
		batch, l.next.Keys[0] = append(batch, l.next.Keys[0]), nil
	}
	l.covered = len(batch) - 1
	l.prefetch(batch)

	// All of these point into the connection's input, which may be large.
	clear(batch)
	clear(l.next.Keys)
	l.body.Reset(nil)
}
