package vnode

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/prefetch"
)

const (
	// ownerTimeout is how long an owner has before the read goes to a core.
	ownerTimeout = 250 * time.Millisecond
	coreTimeout  = 700 * time.Millisecond
)

// reader is the vnode's service.Backend: it reads from the state, and fetches
// what that lacks from an owner or a core.
type reader struct {
	member *member
	// bulk carries pages of scans, so that they hold up no fetches.
	peers, bulk *transport.Pool

	hits, remoteReads, coreReads atomic.Uint64

	suspects *suspects
}

func newReader(m *member) *reader {
	r := &reader{member: m, peers: transport.NewPool(m.server.Self()), bulk: transport.NewPool(m.server.Self())}
	r.suspects = newSuspects(r.answers)
	return r
}

func (r *reader) TryRead(snapshot kv.Version, keys [][]byte, items []kv.Item) bool {
	st, room, n := r.member.store.state.Load(), wire.ReplyBytes, 0
	for ; n < len(keys) && room > 0; n++ {
		if n%prefetch.Batch == 0 {
			st.prefetch(keys[n:])
		}
		if items[n] = st.lookup(keys[n], snapshot); !items[n].Answered() {
			return false
		}
		room -= len(items[n].Value)
	}
	r.hits.Add(uint64(n))
	return true
}

// tryServe answers another vnode. A key that is not held is reported as such,
// never fetched in turn.
func (r *reader) tryServe(snapshot kv.Version, keys [][]byte, items []kv.Item) bool {
	st, room := r.member.store.state.Load(), wire.ReplyBytes
	for i := 0; i < len(keys) && room > 0; i++ {
		if i%prefetch.Batch == 0 {
			st.prefetch(keys[i:])
		}
		if items[i] = st.serve(keys[i], snapshot); items[i].Presence == kv.Unanswered {
			return false
		}
		room -= len(items[i].Value)
	}
	return true
}

func (r *reader) serve(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error {
	err := r.member.replica.AwaitVersion(ctx, snapshot)
	if err == nil {
		r.tryServe(snapshot, keys, items)
	}
	return err
}

// miss is a key that a read has to get from elsewhere.
type miss struct {
	key   []byte
	item  *kv.Item
	fetch *fetch
}

// Read follows a TryRead that missed. It looks every key up again, since the snapshot may
// have been applied, or a fetch have ended, meanwhile.
func (r *reader) Read(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error {
	if err := r.member.replica.AwaitVersion(ctx, snapshot); err != nil {
		return err
	}
	st, room := r.member.store.state.Load(), wire.ReplyBytes
	var own, joined []miss
	for i := 0; i < len(keys) && room > 0; i++ {
		if items[i] = st.lookup(keys[i], snapshot); items[i].Answered() {
			r.hits.Add(1)
			room -= len(items[i].Value)
		} else if f, isJoin := st.beginFetch(keys[i], true); isJoin {
			joined = append(joined, miss{keys[i], &items[i], f})
		} else {
			own = append(own, miss{keys[i], &items[i], f})
		}
	}
	// Own fetches come first, so that two reads never wait for each other.
	if err := r.fetchAll(ctx, st, snapshot, own); err != nil {
		return err
	}
	for _, m := range joined {
		select {
		case <-m.fetch.done:
		case <-ctx.Done():
			return wire.Errorf(wire.CodeUnavailable, "neither the owner nor a core has answered in time")
		}
	}
	own = own[:0]
	for _, m := range joined {
		if *m.item = st.afterJoin(m.fetch, m.key, snapshot); m.item.Answered() {
			r.hits.Add(1)
		} else {
			m.fetch, _ = st.beginFetch(m.key, false)
			own = append(own, m)
		}
	}
	err := r.fetchAll(ctx, st, snapshot, own)

	// Several nodes may each have filled a reply.
	room = wire.ReplyBytes
	for i := range items {
		if room <= 0 || !items[i].Answered() {
			items[i] = kv.Item{}
		}
		room -= len(items[i].Value)
	}
	return err
}

// fetchAll ends every fetch in misses, with one request to each owner.
func (r *reader) fetchAll(ctx context.Context, st *state, snapshot kv.Version, misses []miss) error {
	if len(misses) == 0 {
		return nil
	}
	defer r.member.store.fit(st)
	owners := r.member.replica.Applied().Config.Ownership.Owners
	if len(misses) == 1 {
		return r.fetch(ctx, st, snapshot, owners[st.scheme.Of(misses[0].key)], misses)
	}
	byOwner := map[string][]miss{}
	for _, m := range misses {
		owner := owners[st.scheme.Of(m.key)]
		byOwner[owner] = append(byOwner[owner], m)
	}
	results := make(chan error, len(byOwner))
	for owner, group := range byOwner {
		go func() { results <- r.fetch(ctx, st, snapshot, owner, group) }()
	}
	var first error
	for range byOwner {
		if err := <-results; first == nil {
			first = err
		}
	}
	return first
}

// fetch asks the owner, and then a core for whatever the owner could not supply.
func (r *reader) fetch(ctx context.Context, st *state, snapshot kv.Version, owner string, misses []miss) error {
	// take ends the fetches that a reply settles, and keeps the others in misses.
	take := func(items []kv.Item, count *atomic.Uint64) {
		rest := misses[:0]
		for i, m := range misses {
			switch *m.item = items[i]; items[i].Presence {
			case kv.Present, kv.Absent:
				count.Add(1)
				st.finishFetch(m.fetch, items[i])
			case kv.Unanswered: // the reply was full, and the client will ask again
				st.abandonFetch(m.fetch)
			case kv.NotHeld:
				rest = append(rest, m)
			}
		}
		misses = rest
	}
	if addr := r.ownerAddr(st, owner); addr != "" {
		if items, err := r.ask(ctx, addr, ownerTimeout, snapshot, keysOf(misses)); err == nil {
			take(items, &r.remoteReads)
		}
	}
	if len(misses) == 0 {
		return nil
	}
	items, err := r.askCores(ctx, snapshot, keysOf(misses))
	if err == nil {
		take(items, &r.coreReads)
	}
	for _, m := range misses {
		st.abandonFetch(m.fetch)
	}
	return err
}

// ownerAddr returns the address of another owner, or "" if it is not worth asking.
func (r *reader) ownerAddr(st *state, owner string) string {
	if addr := r.member.gossip.VnodeAddr(owner); owner != st.name && !r.suspects.has(addr) {
		return addr
	}
	return ""
}

func keysOf(misses []miss) [][]byte {
	keys := make([][]byte, len(misses))
	for i, m := range misses {
		keys[i] = m.key
	}
	return keys
}

func (r *reader) askCores(ctx context.Context, snapshot kv.Version, keys [][]byte) (items []kv.Item, err error) {
	err = r.tryCores(func(addr string) (err error) {
		items, err = r.ask(ctx, addr, coreTimeout, snapshot, keys)
		return err
	})
	return items, err
}

// tryCores tries the cores in turn, those under suspicion last.
func (r *reader) tryCores(try func(addr string) error) (err error) {
	for _, addr := range r.suspects.last(r.member.cores()) {
		err = try(addr)
		if code := wire.CodeOf(err); err == nil || code == wire.CodeTooOld || code == wire.CodeOverloaded {
			return err
		}
	}
	return wire.Errorf(wire.CodeUnavailable, "no core can supply the keys: %v", err)
}

func (r *reader) ask(ctx context.Context, addr string, timeout time.Duration, snapshot kv.Version, keys [][]byte) ([]kv.Item, error) {
	var reply wire.ReadReply
	request := &wire.ReadRequest{When: wire.When{Mode: wire.AtSnapshot, Version: snapshot}, Keys: keys}
	err := r.call(ctx, r.peers, addr, timeout, wire.OpFetch, request, &reply)
	if err == nil && len(reply.Items) != len(keys) {
		err = wire.Errorf(wire.CodeUnavailable, "%s answered %d keys with %d items", addr, len(keys), len(reply.Items))
	}
	return reply.Items, err
}

// call makes a call, and suspects a node that leaves it waiting. A refused
// connection costs next to nothing, so that is not worth avoiding.
func (r *reader) call(ctx context.Context, pool *transport.Pool, addr string, timeout time.Duration, op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	err := pool.Peer(addr).Call(ctx, timeout, op, request, reply)
	if errors.Is(err, transport.ErrTimeout) {
		r.suspects.add(addr)
	}
	return err
}

// answers reports whether the node at addr is there.
func (r *reader) answers(addr string) bool {
	return r.peers.Peer(addr).Call(r.member.server.Context(), coreTimeout, wire.OpPing, wire.Empty{}, wire.Empty{}) == nil
}

// prune forgets nodes that have gone.
func (r *reader) prune() {
	r.peers.Prune()
	r.bulk.Prune()
	r.suspects.prune()
}

func (r *reader) Describe(status *wire.NodeStatus) {
	store := r.member.store
	store.state.Load().describe(status)
	status.MemoryBytes += uint64(store.windowBytes.Load() + store.resultBytes.Load())
	status.MaxMemoryBytes = uint64(r.member.node.cfg.MaxMemory)
	status.Hits, status.RemoteReads, status.CoreReads = r.hits.Load(), r.remoteReads.Load(), r.coreReads.Load()
	status.Reads = status.Hits + status.RemoteReads + status.CoreReads
}
