package vnode

import (
	"bytes"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/partition"
)

// firstIndex is the index at which a cluster starts.
const firstIndex = 1

// proposal is a transaction or a partition map.
type proposal struct {
	txn       *simTxn
	ownership *cluster.Ownership
}

// simLog stands for Raft and the leader's chores: it orders whatever proposals
// reach it, and never loses an entry.
type simLog struct {
	w      *world
	leader *simCore
	roll   *partition.Roll
	// entries is by index, and a vnode can have only the last retain of them.
	entries []cluster.Entry
	retain  uint64
	waiting []proposal
}

func newSimLog(w *world, leader *simCore) *simLog {
	l := &simLog{
		w: w, leader: leader, roll: partition.NewRoll(ownerGrace),
		entries: make([]cluster.Entry, firstIndex+1), retain: pick[uint64](w, 15, 60),
	}
	w.every(&leader.host, 40*ms, l.placeOwners)
	return l
}

func (l *simLog) last() uint64 { return uint64(len(l.entries) - 1) }

func (l *simLog) propose(from *host, p proposal) {
	l.w.send(from, &l.leader.host, func() {
		if l.waiting = append(l.waiting, p); len(l.waiting) == 1 {
			l.w.after(&l.leader.host, l.w.upTo(4*ms), l.appendEntry)
		}
	})
}

func (l *simLog) appendEntry() {
	w := l.w
	entry := cluster.Entry{Index: l.last() + 1, Term: 1, Time: kv.Time(w.now)}
	for _, p := range l.waiting {
		if p.txn != nil {
			entry.Payloads = append(entry.Payloads, replica.TxnPayload(codec.Marshal(&p.txn.Txn)))
		} else {
			entry.Payloads = append(entry.Payloads, replica.OwnershipPayload(p.ownership))
		}
	}
	floor := l.leader.replica.Applied().Floor
	w.oracle.replay(l.waiting, entry.Time, floor)
	l.entries, l.waiting = append(l.entries, entry), nil
	l.leader.receive(l.entries[entry.Index:])
	w.oracle.checkFloor(floor, l.leader.replica.Applied().Floor, entry.Time)
}

// placeOwners acts on gossip that is sometimes wrong.
func (l *simLog) placeOwners() {
	var alive []string
	for _, n := range l.w.vnodes {
		if n.role == cluster.RoleVnode && (l.w.healed || n.down == l.w.chance(0.01)) {
			alive = append(alive, n.name)
		}
	}
	current := &l.leader.replica.Applied().Config.Ownership
	owners := partition.Rebalance(current.Owners, l.roll.Call(time.Time{}.Add(l.w.now), alive, current.Owners))
	// The roll makes moves rare, and no read may depend on that.
	if !l.w.healed && len(alive) > 0 && l.w.chance(0.15) {
		owners[l.w.rand.IntN(len(owners))] = pick(l.w, alive...)
	}
	if !slices.Equal(owners, current.Owners) {
		l.propose(&l.leader.host, proposal{ownership: &cluster.Ownership{Epoch: current.Epoch + 1, Owners: owners}})
	}
}

// follower is what cores and vnodes share: a replica that is fed the log over the
// network, and checked against the oracle.
type follower struct {
	host
	w            *world
	replica      *replica.Replica
	stalledUntil time.Duration
	decisions    []replica.Decision
	// applied is called after each batch of entries, with its decisions.
	applied func([]replica.Decision)
	// blocked has the requests that wait for a later version.
	blocked []func()
}

func (f *follower) Decided(decisions []replica.Decision) {
	f.decisions = append(f.decisions, decisions...)
}

func (f *follower) Skipped() {}

func (f *follower) stall(d time.Duration) {
	f.w.note(evStalled, &f.host, nil, 0)
	f.stalledUntil = f.w.now + d
}

func (f *follower) receive(entries []cluster.Entry) {
	next := f.replica.Applied().Index + 1
	if f.w.now < f.stalledUntil || next < entries[0].Index || next > entries[len(entries)-1].Index {
		return
	}
	// The payloads are overwritten afterwards, as a connection's buffer would be.
	entries = slices.Clone(entries[next-entries[0].Index:])
	for i := range entries {
		entries[i].Payloads = slices.Clone(entries[i].Payloads)
		for j, payload := range entries[i].Payloads {
			entries[i].Payloads[j] = bytes.Clone(payload)
		}
	}
	f.decisions = nil
	must(f.replica.Apply(entries))
	for _, e := range entries {
		for _, payload := range e.Payloads {
			clear(payload)
		}
	}
	f.w.oracle.checkDecisions(&f.host, next, f.replica.Applied().Index, f.decisions)
	f.moved(f.decisions)
}

func (f *follower) moved(decisions []replica.Decision) {
	f.w.oracle.checkApplied(&f.host, f.replica.Applied())
	f.applied(decisions)
	blocked := f.blocked
	f.blocked = nil
	for _, retry := range blocked {
		retry()
	}
}

// follow has a core push its new entries, and asks it now and then for those that
// got lost. If behind is set, it is called once they are no longer retained.
func (f *follower) follow(source *simCore, behind func()) {
	w, life := f.w, f.life
	feed := func(first uint64) {
		if last := source.replica.Applied().Index; first <= last {
			entries := w.log.entries[first : last+1]
			w.send(&source.host, &f.host, func() { f.receive(entries) })
		}
	}
	source.feeds = append(source.feeds, func(first uint64) {
		if f.life == life {
			feed(first)
		}
	})
	w.every(&f.host, 25*ms, func() {
		next := f.replica.Applied().Index + 1
		if next > w.log.last() || w.now < f.stalledUntil {
			return
		}
		w.send(&f.host, &source.host, func() {
			if behind != nil && next+w.log.retain < source.replica.Applied().Index {
				w.send(&source.host, &f.host, behind)
			} else {
				feed(next)
			}
		})
	})
}
