package history

import (
	"fmt"
	"slices"
)

// pairer builds a History from invocations and completions in real-time
// order. It copies what it keeps, so callers may reuse their slices.
type pairer struct {
	txns History
	// open maps a process to the position of its transaction in flight.
	open map[int]int
	// lists holds, per key, the list that later reads most likely share.
	lists map[int64][]int64
}

func newPairer() *pairer {
	return &pairer{open: map[int]int{}, lists: map[int64][]int64{}}
}

func (p *pairer) invoke(process int, at Stamp, strict bool, ops []Op) error {
	if i, busy := p.open[process]; busy {
		return fmt.Errorf("process %d invokes again before its invocation at index %d completed",
			process, p.txns[i].Invoked.Index)
	}
	kept := make([]Op, len(ops))
	for i, op := range ops {
		kept[i] = request(op)
	}
	p.open[process] = len(p.txns)
	p.txns = append(p.txns, Txn{Process: process, Strict: strict, Pending: true, Invoked: at, Ops: kept})
	return nil
}

// complete looks at ops only if the outcome is OK.
func (p *pairer) complete(process int, at Stamp, outcome Outcome, ops []Op) error {
	i, busy := p.open[process]
	if !busy {
		return fmt.Errorf("process %d completes a transaction that it did not invoke", process)
	}
	txn := &p.txns[i]
	if outcome == OK {
		if !slices.EqualFunc(txn.Ops, ops, sameRequest) {
			return fmt.Errorf("process %d completes other steps than it invoked at index %d",
				process, txn.Invoked.Index)
		}
		// A History taken earlier still refers to the invocation's slice.
		txn.Ops = slices.Clone(txn.Ops)
		for j, op := range ops {
			if op.Kind == KindRead {
				txn.Ops[j].List = p.share(op.Key, op.List)
			}
		}
	}
	txn.Outcome, txn.Pending, txn.Completed = outcome, false, at
	delete(p.open, process)
	return nil
}

// share returns a copy of list that overlaps earlier reads of the key where it
// can. Reads of a correct store are prefixes of one list, so memory grows with
// the appends and not with their product with the reads.
func (p *pairer) share(key int64, list []int64) []int64 {
	if len(list) == 0 {
		return nil
	}
	known := p.lists[key]
	common := min(len(known), len(list))
	if !slices.Equal(known[:common], list[:common]) {
		known, common = nil, 0
	}
	if common < len(list) {
		known = append(known, list[common:]...)
		p.lists[key] = known
	}
	return slices.Clip(known[:len(list)])
}

// request strips a step down to what its client asked for.
func request(op Op) Op {
	if op.Kind == KindAppend {
		return Append(op.Key, op.Element)
	}
	return Read(op.Key)
}

func sameRequest(a, b Op) bool {
	return a.Kind == b.Kind && a.Key == b.Key && (a.Kind == KindRead || a.Element == b.Element)
}
