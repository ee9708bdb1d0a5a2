package client

import (
	"time"

	"github.com/zeebo/xxh3"

	"github.com/ramdur/ramdur/client/internal/nearcache"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// sharedTimeout is short, since a function can always be computed instead.
const sharedTimeout = 250 * time.Millisecond

// keeper returns the node that holds a call's shared results: of the healthy vnodes,
// or else cores, the one whose address hashes highest with the call. Clients that
// disagree about the nodes only miss.
func (set *nodeSet) keeper(call string) (best *node) {
	var highest uint64
	for _, nodes := range [][]*node{set.preferred, set.fallback} {
		for _, n := range nodes {
			if score := xxh3.HashStringSeed(n.addr, kv.HashString(call)); n.healthy.Load() && score >= highest {
				best, highest = n, score
			}
		}
		if best != nil {
			break
		}
	}
	return best
}

// askKeeper reports whether the keeper of a call answered.
func (tx *Tx) askKeeper(op wire.Op, request *wire.SharedResult, reply codec.Decodable) bool {
	n := tx.session.nodes.Load().keeper(request.Call)
	if n == nil || !request.Fits() {
		return false
	}
	err := n.peer.Call(tx.ctx, sharedTimeout, op, request, reply)
	if err != nil && wire.CodeOf(err) == 0 && tx.ctx.Err() == nil {
		tx.db.avoid(n)
	}
	return err == nil
}

func (tx *Tx) fetchShared(f *function, id nearcache.ID) (result *kv.Result, found bool) {
	if !f.shared {
		return nil, false
	}
	request, reply := &wire.SharedResult{Call: id.Function + id.Key, Result: kv.Result{Interval: tx.wanted()}}, new(wire.SharedResult)
	found = tx.askKeeper(wire.OpGetResult, request, reply) && reply.Call == request.Call && reply.Overlaps(request.Interval)
	return &reply.Result, found && !tx.hasWritten(&reply.Reads) && !reply.Deadline.Before(tx.logTime)
}

// share offers a result to other processes. A token that may only read is refused,
// and goes on without.
func (tx *Tx) share(f *function, id nearcache.ID, result *kv.Result) {
	var contradicts wire.Number
	if f.shared && tx.askKeeper(wire.OpPutResult, &wire.SharedResult{Call: id.Function + id.Key, Result: *result}, &contradicts) && contradicts != 0 {
		tx.db.warnNondeterministic(f)
	}
}
