package vnode

import (
	"sync"
	"sync/atomic"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/mvstore"
	"github.com/ramdur/ramdur/partition"
)

// state is a vnode's keys under the caching rules: a state machine without I/O,
// clock or goroutine. Together with mvstore it keeps the invariant that what is
// held for a key is an unbroken run of versions ending at the newest applied.
//
// lookup and serve take no lock but a partition's. Every other event takes mu,
// and so is one atomic step with respect to apply.
type state struct {
	name    string // "" on a cache-only vnode
	scheme  partition.Scheme
	store   *mvstore.Store
	applied atomic.Uint64

	mu      sync.Mutex
	pending map[string]*pendingKey
	shares  []share
	warming *load // nil unless one is under way
	// held counts the digests that need each version kept.
	held map[kv.Version]int
}

// pendingKey stands for the fetches of one key that are under way.
type pendingKey struct {
	count  int
	latest *fetch // nil once that one has ended
}

// fetch is a remote read of one key.
type fetch struct {
	key []byte
	// applied is this node's version when the fetch was registered.
	applied kv.Version
	ended   bool
	// done is closed when the fetch has ended; reply is then set, unless it was abandoned.
	done  chan struct{}
	reply kv.Item
}

func newState(name string, settings *cluster.Settings, applied kv.Version) *state {
	s := &state{
		name: name, scheme: partition.NewScheme(settings), pending: map[string]*pendingKey{},
		shares: make([]share, settings.Partitions), held: map[kv.Version]int{},
	}
	s.store = mvstore.New(settings.Partitions, s.pinned)
	s.applied.Store(uint64(applied))
	return s
}

func (s *state) version() kv.Version { return kv.Version(s.applied.Load()) }

// pinned keeps a key from being removed while it is being fetched: the reply
// would otherwise start a new chain that lacks the writes in between.
func (s *state) pinned(key string) bool { return s.pending[key] != nil }

// apply takes a committed transaction's writes.
func (s *state) apply(version kv.Version, writes []kv.Write) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range writes {
		w := &writes[i]
		p := s.scheme.Of(w.Key)
		// Rule 2: a version delivered while a fetch is pending is kept.
		fetching := s.pending[string(w.Key)] != nil
		if fetching || s.shares[p].load != nil || s.store.Mode(p) != mvstore.Cached || s.store.Holds(p, w.Key) {
			s.store.Append(p, w, version)
		}
	}
	s.applied.Store(uint64(version))
}

// lookup reads for a client. The item is NotHeld if it must be fetched, and
// Unanswered until this node has applied the snapshot.
func (s *state) lookup(key []byte, snapshot kv.Version) kv.Item {
	applied := s.version()
	if applied < snapshot {
		return kv.Item{}
	}
	return s.store.Read(s.scheme.Of(key), key, snapshot, applied)
}

// serve answers another vnode's fetch, as lookup does. Whether this node is the
// owner does not matter: whatever it holds is right.
func (s *state) serve(key []byte, snapshot kv.Version) kv.Item {
	applied := s.version()
	if applied < snapshot { // Rule 1
		return kv.Item{}
	}
	return s.store.Peek(s.scheme.Of(key), key, snapshot, applied)
}

// prefetch makes the first few of keys quicker to look up.
func (s *state) prefetch(keys [][]byte) { s.store.Prefetch(keys, s.scheme.Of) }

// beginFetch registers a remote read of key, which the caller then makes and
// ends. If mayJoin is set and one is under way, it returns that one instead.
func (s *state) beginFetch(key []byte, mayJoin bool) (f *fetch, joined bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pending := s.pending[string(key)]
	if pending == nil {
		pending = new(pendingKey)
		s.pending[string(key)] = pending
	} else if mayJoin && pending.latest != nil {
		return pending.latest, true
	}
	pending.count++
	pending.latest = &fetch{key: key, applied: s.version(), done: make(chan struct{})}
	return pending.latest, false
}

// finishFetch ends a fetch with its reply, and caches that if Rule 3 allows.
func (s *state) finishFetch(f *fetch, reply kv.Item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.ended { // abandoned, and since then writes to the key may have been dropped
		return
	}
	// Rule 3a: the server had nothing newer. Rule 3b: and it had applied all
	// that this node had. From there on Rule 2 has kept every write.
	if reply.Newest && reply.Until >= f.applied {
		s.store.Insert(s.scheme.Of(f.key), f.key, &reply)
	}
	f.reply = reply
	s.endFetch(f)
}

// abandonFetch ends a fetch without a reply.
func (s *state) abandonFetch(f *fetch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endFetch(f)
}

func (s *state) endFetch(f *fetch) {
	if f.ended {
		return
	}
	f.ended = true
	close(f.done)
	pending := s.pending[string(f.key)]
	if pending.latest == f {
		pending.latest = nil
	}
	if pending.count--; pending.count == 0 {
		delete(s.pending, string(f.key))
	}
}

// afterJoin reads for a client that waited on another's fetch. That reply was for
// another snapshot, so it counts only if its interval includes this one.
func (s *state) afterJoin(f *fetch, key []byte, snapshot kv.Version) kv.Item {
	if f.reply.Answered() && f.reply.From <= snapshot && snapshot <= f.reply.Until {
		return f.reply
	}
	return s.lookup(key, snapshot)
}
