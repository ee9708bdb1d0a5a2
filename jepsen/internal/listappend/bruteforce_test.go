package listappend

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// The checker must agree, both ways, with the definition of each model.
func TestAgreesWithBruteForce(t *testing.T) {
	seen := map[string]int{}
	forSeeds(t, 20000, func(rng *rand.Rand) {
		h := smallHistory(rng)
		for _, model := range models {
			got := Check(h, model)
			if want := hasSerialOrder(model, h, nil); got.Verdict == Undecided || (got.Verdict == Valid) != want {
				t.Fatalf("a serial order exists: %v\nhistory: %v\ngot %v", want, h, got)
			}
			verifyWitnesses(t, got)
			seen[got.Verdict.String()]++
			for _, a := range got.Anomalies {
				seen[string(a.Kind)]++
				seen[a.Needs.String()]++
			}
		}
	})
	for _, name := range []string{"valid", "session", "realtime", "G0", "G1a", "G1b", "G1c", "G-single", "G2",
		"duplicate", "unwritten", "internal", "incompatible-order"} {
		if seen[name] < 20 && *seedFlag == 0 {
			t.Errorf("only %d results were %s; all: %v", seen[name], name, seen)
		}
	}
}

// mustPrecede is the definition of the models.
func mustPrecede(model Model, a, b history.Txn) bool {
	if model == Serializable || a.Outcome != history.OK || a.Completed.Index > b.Invoked.Index {
		return false
	}
	return a.Process == b.Process || model == StrictSerializable ||
		model == RAMDUR && (b.IsUpdate() || a.IsUpdate() && b.Strict)
}

// hasSerialOrder tries every order of the acknowledged transactions and of any
// subset of the unknown ones.
func hasSerialOrder(model Model, rest history.History, lists map[int64][]int64) bool {
	if !slices.ContainsFunc(rest, func(txn history.Txn) bool { return txn.Outcome == history.OK }) {
		return true
	}
	for i, txn := range rest {
		if txn.Outcome == history.Failed ||
			slices.ContainsFunc(rest, func(other history.Txn) bool { return mustPrecede(model, other, txn) }) {
			continue
		}
		results, after := replay(txn.Ops, lists)
		if txn.Outcome == history.OK &&
			!slices.EqualFunc(results, txn.Ops, func(a, b history.Op) bool { return slices.Equal(a.List, b.List) }) {
			continue
		}
		if hasSerialOrder(model, slices.Concat(rest[:i], rest[i+1:]), after) {
			return true
		}
	}
	return false
}

// replay runs ops on a copy of lists.
func replay(ops []history.Op, lists map[int64][]int64) ([]history.Op, map[int64][]int64) {
	results, after := slices.Clone(ops), map[int64][]int64{}
	maps.Copy(after, lists)
	for i, op := range ops {
		if op.Kind == history.KindAppend {
			after[op.Key] = append(slices.Clip(after[op.Key]), op.Element)
		} else {
			results[i].List = after[op.Key]
		}
	}
	return results, after
}

// smallHistory runs a few transactions on a store that is often nearly right.
func smallHistory(rng *rand.Rand) history.History {
	h := smallSchedule(rng)
	// Each key runs the transactions in its own order, so that a swap between
	// keys breaks isolation but leaves every list well formed.
	order := rng.Perm(len(h))
	if rng.IntN(2) == 0 {
		slices.Sort(order)
	}
	applied := make([]bool, len(h))
	for i, txn := range h {
		applied[i] = txn.Outcome == history.OK || txn.Outcome == history.Unknown && rng.IntN(3) > 0 || rng.IntN(8) == 0
	}
	for key := range int64(smallKeys) {
		if i, j := rng.IntN(len(h)), rng.IntN(len(h)); rng.IntN(3) == 0 {
			order[i], order[j] = order[j], order[i]
		}
		var list []int64
		for _, i := range order {
			for j, op := range h[i].Ops {
				switch {
				case op.Key != key || !applied[i]:
				case op.Kind == history.KindAppend:
					list = append(list, op.Element)
				case h[i].Outcome == history.OK:
					h[i].Ops[j].List = garble(rng, slices.Clone(list))
				}
			}
		}
	}
	return h
}

const smallKeys = 3

// smallSchedule returns transactions with no results. The first is acknowledged.
func smallSchedule(rng *rand.Rand) history.History {
	h := make(history.History, 2+rng.IntN(5))
	var index, element int64
	open := map[int]int{}
	complete := func(p int) {
		if i, busy := open[p]; busy {
			h[i].Completed.Index = index
			index++
			delete(open, p)
		}
	}
	const processes = 4
	for i := range h {
		txn := &h[i]
		txn.Process, txn.Strict, txn.Outcome = rng.IntN(processes), rng.IntN(3) == 0, history.OK
		if i > 0 && rng.IntN(4) == 0 {
			txn.Outcome = []history.Outcome{history.Unknown, history.Unknown, history.Failed}[rng.IntN(3)]
		}
		for range 1 + rng.IntN(4) {
			op := get(rng.Int64N(smallKeys))
			if rng.IntN(5) < 2 {
				element++
				op = add(op.Key, element)
			}
			txn.Ops = append(txn.Ops, op)
		}
		for range rng.IntN(4) {
			complete(rng.IntN(processes))
		}
		complete(txn.Process)
		txn.Invoked.Index, open[txn.Process] = index, i
		index++
	}
	for p := range processes {
		complete(p)
	}
	return h
}

func garble(rng *rand.Rand, list []int64) []int64 {
	if rng.IntN(100) == 0 {
		return append(list, 1+rng.Int64N(6))
	}
	if len(list) == 0 {
		return list
	}
	i, j := rng.IntN(len(list)), rng.IntN(len(list))
	switch rng.IntN(40) {
	case 0, 1, 2, 3:
		return list[:i]
	case 4:
		return slices.Delete(list, i, i+1)
	case 5:
		list[i], list[j] = list[j], list[i]
	}
	return list
}

// verifyWitnesses checks each cycle against the transactions that it quotes.
func verifyWitnesses(t *testing.T, r Result) {
	t.Helper()
	for _, a := range r.Anomalies {
		distinct := map[int64]bool{}
		for i, e := range a.Cycle {
			from, to := a.Txns[i], a.Txns[(i+1)%len(a.Txns)]
			if e.From != from.Invoked.Index || e.To != to.Invoked.Index || e.From == e.To ||
				distinct[e.From] || !edgeHolds(r.Model, e, from, to) {
				t.Fatalf("edge %v is wrong in %v", e, a)
			}
			distinct[e.From] = true
		}
	}
}

func edgeHolds(model Model, e Edge, from, to history.Txn) bool {
	appends := func(txn history.Txn, anyElement bool) bool {
		return txn.Outcome != history.Failed && slices.ContainsFunc(txn.Ops, func(op history.Op) bool {
			return op.Kind == history.KindAppend && op.Key == e.Key && (anyElement || op.Element == e.Element)
		})
	}
	reads := func(txn history.Txn, found bool) bool {
		return txn.Outcome == history.OK && slices.ContainsFunc(txn.Ops, func(op history.Op) bool {
			return op.Kind == history.KindRead && op.Key == e.Key && slices.Contains(op.List, e.Element) == found
		})
	}
	switch e.Kind {
	case WriteWrite:
		return appends(from, true) && appends(to, false)
	case WriteRead:
		return appends(from, false) && reads(to, true)
	case ReadWrite:
		return reads(from, false) && appends(to, false)
	case Session:
		return from.Process == to.Process && mustPrecede(model, from, to)
	default:
		return mustPrecede(model, from, to)
	}
}
