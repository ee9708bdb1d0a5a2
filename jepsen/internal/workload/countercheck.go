package workload

import (
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// Check wants each value of a counter to come from exactly one increment, and
// each read to be as new as its session, its token and its bound demand.
func (w *counters) Check() (check verdict.Check) {
	var seen coverage
	for _, ops := range groups(w.ops, func(op counterOp) (int64, time.Duration) { return op.Key, op.Ended }) {
		for _, op := range ops {
			seen.count(op.span, op.Increment, op.Final)
		}
		checkExactlyOnce(&check, ops)
		checkFreshness(&check, ops)
	}
	seen.conclude(&check)
	return check
}

// saw returns the value that the operation found in the store.
func (op counterOp) saw() int64 {
	if op.Increment {
		return op.Value - 1
	}
	return op.Value
}

// checkExactlyOnce matches values to increments. One that took effect twice, or
// despite its error, leaves a value that no other accounts for.
func checkExactlyOnce(check *verdict.Check, ops []counterOp) {
	acknowledged := map[int64]*counterOp{}
	earliest := map[int64]*counterOp{} // of those that may have written a value
	for i := range ops {
		op := &ops[i]
		if !op.Increment || op.failed() {
			continue
		}
		if first := earliest[op.Value]; first == nil || op.Began < first.Began {
			earliest[op.Value] = op
		}
		if other := acknowledged[op.Value]; op.ok() && other != nil {
			check.Anomaly("lost-update", op.Ended, "two increments committed the same value\n%v\n%v", other, op)
		} else if op.ok() {
			acknowledged[op.Value] = op
		}
	}

	// A value that was seen implies all those below it. Increments read what
	// they replace, so it is enough to look at the values that were seen.
	unaccounted := map[int64]*counterOp{}
	for i := range ops {
		op := &ops[i]
		value := op.saw()
		if value == 0 || !op.ok() && (!op.Increment || op.Value == 0) {
			continue
		}
		if writer := earliest[value]; writer == nil && unaccounted[value] == nil {
			unaccounted[value] = op
		} else if writer != nil && writer.Began > op.Ended {
			check.Anomaly("future-read", op.Ended, "%d was seen before any increment to it began\n%v\n%v", value, op, writer)
		}
	}
	for _, value := range slices.Sorted(maps.Keys(unaccounted)) {
		op := unaccounted[value]
		check.Anomaly("extra-increment", op.Ended,
			"no increment that committed, or may have, wrote %d: one took effect twice, or in spite of its error\n%v", value, op)
	}
}

// records lists the operations that each raised the highest value, in the order
// in which they ended.
type records []*counterOp

func (r records) with(op *counterOp) records {
	if len(r) > 0 && r[len(r)-1].Value >= op.Value {
		return r
	}
	return append(r, op)
}

// missedBy returns the first operation that ended before the given time with a
// higher value than op saw, or nil.
func (r records) missedBy(op *counterOp, before time.Duration) *counterOp {
	if i := sort.Search(len(r), func(i int) bool { return r[i].Value > op.saw() }); i < len(r) && r[i].Ended < before {
		return r[i]
	}
	return nil
}

// checkFreshness takes the operations in the order in which they ended. A
// committed increment counts as a strict read.
func checkFreshness(check *verdict.Check, ops []counterOp) {
	var acknowledged records
	bySession := map[int]records{}
	for i := range ops {
		op := &ops[i]
		if !op.ok() {
			continue
		}
		if missed := acknowledged.missedBy(op, op.Began-op.MaxStale); missed != nil {
			kind := "stale-read"
			if op.Final {
				kind = "lost-write"
			}
			check.Anomaly(kind, op.Ended, "the second missed the first, which was acknowledged %v before it began\n%v\n%v", op.Began-missed.Ended, missed, op)
		}
		if missed := bySession[op.Process].missedBy(op, op.Began); missed != nil {
			kind := "non-monotonic-read"
			if missed.Increment {
				kind = "missed-own-write"
			}
			check.Anomaly(kind, op.Ended, "a session went back in time\n%v\n%v", missed, op)
		}
		if op.Value < op.After {
			check.Anomaly("behind-token", op.Ended, "the read was given the token of a session that had seen %d\n%v", op.After, op)
		}
		bySession[op.Process] = bySession[op.Process].with(op)
		if op.Increment {
			acknowledged = acknowledged.with(op)
		}
	}
}
