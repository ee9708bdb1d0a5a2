package vnode

import (
	"bytes"
	"slices"
	"sort"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// keptCommits is a number of the simulation's commits that is sure to fit the window.
const keptCommits = 16

// oracle replays the log by the definitions, without the replica, the certifier or
// the store. It takes one thing from them, within bounds that it checks: how much
// the certification window has dropped.
type oracle struct {
	w        *world
	history  history
	commits  []oracleCommit // commits[v-1] made version v
	versions map[kv.TxnID]kv.Version
	// after is the state after each log entry, by its index.
	after    []oracleState
	expected []expectation
}

type oracleCommit struct {
	time   kv.Time
	writes []kv.Write
}

type oracleState struct {
	version   kv.Version
	decisions int
	ownership cluster.Ownership
}

// expectation is a verdict, but for the key of a conflict, which is any of causes.
type expectation struct {
	replica.Decision
	causes []uint64
}

// history has every write to each key, oldest first.
type history map[string][]revision

type revision struct {
	at       kv.Version
	present  bool
	value    []byte
	deadline kv.Time
}

// find returns what snapshot sees of a key, and the version of the next write or 0.
func (h history) find(key []byte, snapshot kv.Version) (seen revision, next kv.Version) {
	all := h[string(key)]
	i := sort.Search(len(all), func(i int) bool { return all[i].at > snapshot })
	if i > 0 {
		seen = all[i-1]
	}
	if i < len(all) {
		next = all[i].at
	}
	return seen, next
}

func newOracle(w *world) *oracle {
	start := oracleState{ownership: cluster.Ownership{Owners: make([]string, w.settings.Partitions)}}
	return &oracle{w: w, history: history{}, versions: map[kv.TxnID]kv.Version{}, after: []oracleState{start, start}}
}

func (o *oracle) version() kv.Version { return kv.Version(len(o.commits)) }
func (o *oracle) latest() oracleState { return o.after[len(o.after)-1] }

// replay takes the next entry, before which the window had dropped up to floor.
func (o *oracle) replay(proposals []proposal, now kv.Time, floor kv.Version) {
	ownership, leader := o.latest().ownership, &o.w.cores[0].host
	var txns []*simTxn
	for _, p := range proposals {
		switch {
		case p.txn != nil:
			txns = append(txns, p.txn)
		case p.ownership.Epoch == ownership.Epoch+1:
			ownership = *p.ownership
			o.w.note(evMoved, leader, nil, o.version())
		default:
			o.w.note(evStaleMap, leader, nil, o.version())
		}
	}
	for _, txn := range o.order(txns, floor) {
		e, kind := o.certify(txn, floor)
		if e.Verdict.Outcome == kv.Committed {
			o.commit(txn, now)
		}
		o.expected = append(o.expected, e)
		o.w.note(kind, leader, nil, e.Verdict.Version)
	}
	o.after = append(o.after, oracleState{o.version(), len(o.expected), ownership})
}

// order puts first each transaction that only an earlier one of the entry would
// abort, unless that would abort another.
func (o *oracle) order(txns []*simTxn, floor kv.Version) []*simTxn {
	var winners, front []*simTxn
	var losers []int
	for i, txn := range txns {
		if e, _ := o.certify(txn, floor); e.Verdict.Outcome != kv.Committed {
			continue
		}
		if slices.ContainsFunc(winners, txn.readsFrom) {
			losers = append(losers, i)
		} else {
			winners = append(winners, txn)
		}
	}
	for _, i := range losers {
		if txn := txns[i]; !slices.ContainsFunc(winners, func(w *simTxn) bool { return w.readsFrom(txn) }) {
			winners, front, txns[i] = append(winners, txn), slices.Insert(front, 0, txn), nil
		}
	}
	return append(front, slices.DeleteFunc(txns, func(txn *simTxn) bool { return txn == nil })...)
}

func (txn *simTxn) readsFrom(writer *simTxn) bool {
	return slices.ContainsFunc(writer.Writes, func(w kv.Write) bool {
		read, scanned := txn.saw(w.Key)
		return read || scanned
	})
}

func (txn *simTxn) saw(key []byte) (read, scanned bool) {
	return slices.ContainsFunc(txn.readKeys, func(k []byte) bool { return bytes.Equal(k, key) }),
		slices.ContainsFunc(txn.Ranges, func(r kv.Range) bool {
			return string(r.Start) <= string(key) && (len(r.End) == 0 || string(key) < string(r.End))
		})
}

func (o *oracle) certify(txn *simTxn, floor kv.Version) (expectation, event) {
	var causes []uint64
	verdict := func(outcome kv.Outcome, version kv.Version) expectation {
		return expectation{replica.Decision{ID: txn.ID, Verdict: kv.Verdict{Outcome: outcome, Version: version}}, causes}
	}
	if version := o.versions[txn.ID]; version > floor {
		return verdict(kv.Duplicate, version), evDuplicate
	}
	if txn.Snapshot < floor {
		return verdict(kv.TooOld, o.version()), evCommitTooOld
	}
	kind := evRangeConflict
	for _, c := range o.commits[txn.Snapshot:] {
		for _, w := range c.writes {
			read, scanned := txn.saw(w.Key)
			if read {
				kind = evKeyConflict
			}
			if read || scanned {
				causes = append(causes, kv.Hash(w.Key))
			}
		}
	}
	if len(causes) > 0 {
		return verdict(kv.Conflict, o.version()), kind
	}
	return verdict(kv.Committed, o.version()+1), evCommitted
}

func (o *oracle) commit(txn *simTxn, now kv.Time) {
	o.commits = append(o.commits, oracleCommit{now, txn.Writes})
	o.versions[txn.ID] = o.version()
	for _, w := range txn.Writes {
		r := revision{at: o.version(), present: !w.Delete, value: w.Value}
		if w.TTL > 0 {
			r.deadline = now + kv.Time(w.TTL)
		}
		o.history[string(w.Key)] = append(o.history[string(w.Key)], r)
	}
}

// checkFloor refuses a window that has dropped a commit for which it had both
// time and room.
func (o *oracle) checkFloor(before, floor kv.Version, now kv.Time) {
	if floor > before && o.version()-floor < keptCommits && now-o.commits[floor-1].time <= kv.Time(o.w.settings.History) {
		failf("the window has dropped version %d, with the log at %d", floor, o.version())
	}
}

// checkDecisions holds what a node decided on entries first to last against the replay.
func (o *oracle) checkDecisions(at *host, first, last uint64, decisions []replica.Decision) {
	expected := o.expected[o.after[first-1].decisions:o.after[last].decisions]
	if len(decisions) != len(expected) {
		failf("%s made %d decisions on entries %d to %d, not %d", at.name, len(decisions), first, last, len(expected))
	}
	for i, got := range decisions {
		want := &expected[i]
		if slices.Contains(want.causes, got.Verdict.Key) {
			// Every other node must now name the same key.
			want.Verdict.Key, want.causes = got.Verdict.Key, nil
		}
		if got != want.Decision || want.causes != nil {
			failf("wrong verdict: %s decided %+v, and the log says %+v", at.name, got.Verdict, want.Verdict)
		}
	}
}

func (o *oracle) checkApplied(at *host, applied *replica.Applied) {
	want, got := o.after[applied.Index], applied.Config.Ownership
	if applied.Version != want.version || got.Epoch != want.ownership.Epoch || !slices.Equal(got.Owners, want.ownership.Owners) {
		failf("after entry %d, %s is at version %d with the map %v, and the log says %+v", applied.Index, at.name, applied.Version, got, want)
	}
}

// checkRead requires an answer to be right at its snapshot, and all over its interval.
func (o *oracle) checkRead(at *host, key []byte, snapshot kv.Version, item kv.Item) {
	want, _ := o.history.find(key, snapshot)
	right := (item.Presence == kv.Present) == want.present && bytes.Equal(item.Value, want.value) && item.Deadline == want.deadline
	if !right {
		failf("wrong read: %s gave %s at %d as %+v, and the log says %+v", at.name, key, snapshot, item, want)
	}
	right = item.From <= snapshot && snapshot <= item.Until && item.Until <= o.version() && (!want.present || item.From == want.at)
	for v := item.From; right && v <= item.Until; {
		seen, next := o.history.find(key, v)
		if right = seen.at == want.at || !seen.present && !want.present; next == 0 {
			break
		}
		v = next
	}
	if !right {
		failf("wrong interval: %s gave %s at %d as %+v, and the log says %+v", at.name, key, snapshot, item, o.history[string(key)])
	}
}
