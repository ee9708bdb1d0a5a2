package vnode

import (
	"fmt"
	"log/slog"
	"slices"
	"sort"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/mvstore"
)

const (
	// Budgets for a vnode's keys: about two of them, and all of them.
	scantBytes = 400
	ampleBytes = 1 << 20

	simLoadTimeout = 60 * ms
)

// simVnode is the production replica and store, with events in place of the
// goroutines that drive them.
type simVnode struct {
	follower
	role   cluster.Role
	store  *store
	budget int

	fetches map[*fetch]*simFetch
	// loading and warming say which loads are under way.
	loading, warming bool
	overflowed       uint64
	// ticks has the version at each recent upkeep.
	ticks []kv.Version
	// committing has the clients that wait for a verdict.
	committing map[kv.TxnID]func(kv.Verdict)
}

func newSimVnode(w *world, name string, role cluster.Role) *simVnode {
	n := &simVnode{follower: follower{host: host{name: name}, w: w}, role: role, budget: pick(w, 2*scantBytes, ampleBytes)}
	n.applied = n.answerCommits
	n.boot()
	return n
}

func (n *simVnode) state() *state { return n.store.state.Load() }
func (n *simVnode) serving() bool { return !n.down && n.state() != nil }

func (n *simVnode) boot() {
	n.down, n.loading, n.warming, n.blocked, n.committing = false, false, false, nil, map[kv.TxnID]func(kv.Verdict){}
	n.fetches = map[*fetch]*simFetch{}
	n.ticks = make([]kv.Version, pick(n.w, 1, 3, 10))
	n.store = newStore(&member{node: &Node{log: slog.New(slog.DiscardHandler), self: wire.Node{Role: n.role, Name: n.name}}})
	n.replica = replica.New(n.store)
	n.replica.Observe(n)
	n.setMemory(n.budget)
	n.w.every(&n.host, 20*ms, func() {
		if n.serving() {
			n.upkeep()
		} else {
			n.restart()
		}
	})
}

func (n *simVnode) crash(downFor time.Duration) {
	n.w.note(evCrashed, &n.host, nil, 0)
	n.down = true
	n.life++
	n.w.after(&n.host, downFor, n.boot)
}

// setMemory sets the memory limit that leaves budget for keys, beside the window as it is now.
func (n *simVnode) setMemory(budget int) {
	n.budget = budget
	want := budget + slackBytes + int(n.store.windowBytes.Load())
	n.store.member.node.cfg.MaxMemory = int64(sort.Search(1<<26, func(limit int) bool { return dataBytes(int64(limit)) >= want }))
}

// restart continues from a core's state, as member.restartFrom does.
func (n *simVnode) restart() {
	w, core := n.w, pick(n.w, n.w.cores...)
	w.send(&n.host, &core.host, func() {
		start, chunks, err := core.replica.State()
		must(err)
		window := func(load func([]byte) error) error {
			for _, chunk := range chunks {
				if err := load(chunk.Records); err != nil {
					return err
				}
			}
			return nil
		}
		w.send(&core.host, &n.host, func() {
			if start.Position.Index <= n.replica.Applied().Index {
				return
			}
			if n.serving() {
				w.note(evFellBehind, &n.host, nil, start.Position.Version)
			} else if n.follow(core, n.restart); n.life > 0 {
				w.note(evRestarted, &n.host, nil, start.Position.Version)
			}
			must(n.replica.Restore(start, window, func(windowBytes int) { n.store.reset(start, windowBytes) }))
			n.moved(nil)
		})
	})
}

func (n *simVnode) commit(txn *simTxn, answer func(kv.Verdict)) {
	n.committing[txn.ID] = answer
	n.w.log.propose(&n.host, proposal{txn: txn})
}

func (n *simVnode) answerCommits(decisions []replica.Decision) {
	for _, d := range decisions {
		if answer := n.committing[d.ID]; answer != nil {
			delete(n.committing, d.ID)
			answer(d.Verdict)
		}
	}
}

func (n *simVnode) fit(st *state) {
	before := st.store.Usage().CachedKeys
	if n.store.fit(st); st.store.Usage().CachedKeys < before {
		n.w.note(evEvicted, &n.host, nil, st.version())
	}
}

func (n *simVnode) status() wire.NodeStatus {
	status := wire.NodeStatus{State: wire.StateReady}
	n.state().describe(&status)
	return status
}

func (n *simVnode) upkeep() {
	w, st := n.w, n.state()
	if w.healed {
		n.budget = ampleBytes
	}
	n.setMemory(n.budget)
	n.fit(st)

	before := st.store.Usage()
	st.collect(n.ticks[0])
	n.ticks = append(n.ticks[1:], st.version())
	if st.store.Usage().OldBytes < before.OldBytes {
		w.note(evCollected, &n.host, nil, st.version())
	}
	if st.store.Usage().OwnedKeys < before.OwnedKeys {
		w.note(evTombstone, &n.host, nil, st.version())
	}

	overflowed := n.status().Overflow
	if overflowed > n.overflowed {
		w.note(evOverflow, &n.host, nil, st.version())
	}
	if n.overflowed = overflowed; w.chance(0.3) && st.readmit(n.store.budget()) {
		w.note(evReadmitted, &n.host, nil, st.version())
		n.store.loadWanted.Ring()
	}
	if !n.loading && len(n.store.loadWanted) > 0 {
		<-n.store.loadWanted
		n.load(st, st.beginLoad(), &n.loading, evLoaded)
	}
	if !n.warming && !w.healed && w.chance(0.1) {
		n.load(st, st.beginWarming(), &n.warming, evWarmed)
	}
	n.audit(st.version() - min(st.version(), kv.Version(pick(w, 0, 0, 1, 2, 5, 20))))
}

// audit checks whatever the node would answer from memory, without touching the cache.
func (n *simVnode) audit(snapshot kv.Version) {
	for _, key := range n.w.keys {
		if item := n.state().serve(key, snapshot); item.Answered() {
			n.w.oracle.checkRead(&n.host, key, snapshot, item)
		}
	}
}

// load streams partitions from a core, a row at a time.
func (n *simVnode) load(st *state, l *load, busy *bool, completed event) {
	if l == nil {
		return
	}
	w, core, ended, received := n.w, pick(n.w, n.w.cores...), false, 0
	*busy = true
	end := func(complete bool, e event) {
		if !ended {
			ended, *busy = true, false
			w.note(e, &n.host, nil, l.snapshot)
			st.endLoad(l, complete)
			n.store.loadWanted.Ring()
		}
	}
	w.after(&n.host, simLoadTimeout, func() { end(false, evLoadFailed) })

	life := n.life
	var stream func(rows []kv.Row, next int)
	stream = func(rows []kv.Row, next int) {
		w.send(&core.host, &n.host, func() {
			switch {
			case ended || n.life != life || next != received:
			case next == len(rows):
				end(true, completed)
			case !st.addRows(l, rows[next:next+1]) || st != n.state():
				end(false, evLoadFailed)
			default:
				received++
				n.fit(st)
				stream(rows, received)
			}
		})
	}
	w.send(&n.host, &core.host, func() {
		core.whenApplied(l.snapshot, func(tooOld bool) {
			if !tooOld {
				stream(core.partitionRows(l.partitions, l.snapshot), 0)
			}
		})
	})
}

// recovered says what keeps the node from being at rest, with its even share loaded.
func (n *simVnode) recovered() error {
	if !n.serving() || n.replica.Applied().Index != n.w.log.last() {
		return fmt.Errorf("it has applied %d of %d entries", n.replica.Applied().Index, n.w.log.last())
	}
	owners := n.w.oracle.latest().ownership.Owners
	held, least, most := 0, 0, 0
	for _, owner := range owners {
		if owner == n.name {
			held++
		}
	}
	if n.role == cluster.RoleVnode {
		vnodes := slices.IndexFunc(n.w.vnodes, func(v *simVnode) bool { return v.role == cluster.RoleCache })
		least, most = len(owners)/vnodes, (len(owners)+vnodes-1)/vnodes
	}
	status := n.status()
	switch {
	case held < least || held > most || slices.Contains(owners, ""):
		return fmt.Errorf("the owners are %q", owners)
	case status.State != wire.StateReady || int(status.Whole) != held:
		return fmt.Errorf("it is %s, with %d of %d partitions whole", status.State, status.Whole, held)
	case len(n.state().pending) > 0:
		return fmt.Errorf("%d keys are still being fetched", len(n.state().pending))
	}
	return nil
}

// checkAtRest requires an owner to hold its live keys and, after collection and
// eviction, no more.
func (n *simVnode) checkAtRest() {
	st, live := n.state(), 0
	st.collect(st.version())
	n.audit(st.version())
	st.store.Evict(0)
	n.audit(st.version())
	for _, key := range n.w.keys {
		if st.store.Mode(st.scheme.Of(key)) != mvstore.Whole {
			continue
		}
		item := st.lookup(key, st.version())
		if !item.Answered() {
			failf("%s owns %s and cannot read it", n.name, key)
		}
		if item.Presence == kv.Present {
			live++
		}
	}
	if usage := st.store.Usage(); usage.OwnedKeys != live || usage.Bytes() != usage.OwnedBytes || usage.CachedKeys != 0 {
		failf("%s owns %d live keys and uses %+v", n.name, live, usage)
	}
}
