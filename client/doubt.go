package client

import (
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
)

// doubtTimeout is how long a node in doubt has to answer a read of no keys.
const doubtTimeout = 200 * time.Millisecond

// doubt follows a request that its caller gave up on. That says nothing of the node,
// since the deadline may have been tiny. But callers whose deadlines are shorter than
// the request's own timeout would never find out that it is frozen. So the node is
// asked again, with a timeout that no caller chooses, and is avoided if that runs out.
func (db *DB) doubt(s *session, n *node) {
	if n == nil || !n.healthy.Load() || n.doubted.Swap(true) {
		return
	}
	go func() {
		defer n.doubted.Store(false)
		request := &wire.ReadRequest{When: wire.When{Mode: wire.Fresh, MaxStale: refreshPeriod}}
		err := n.peer.Call(db.ctx, doubtTimeout, wire.OpRead, request, new(wire.ReadReply))
		if err != nil && wire.CodeOf(err) != wire.CodeOverloaded {
			db.avoid(n)
			db.probe(s) // one that was only slow is back as soon as it answers
		}
	}()
}
