package listappend

import (
	"fmt"
	"slices"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// step locates an operation in the history.
type step struct {
	txn node
	op  int32
}

// keySteps lists what was done to one key, in the order of the history.
type keySteps struct {
	key   int64
	steps []step
}

// groupByKey leaves out the reads of transactions that were not acknowledged.
func groupByKey(h history.History) []keySteps {
	var keys []keySteps
	positions := map[int64]int{}
	for t, txn := range h {
		for o, op := range txn.Ops {
			if op.Kind == history.KindRead && txn.Outcome != history.OK {
				continue
			}
			i, seen := positions[op.Key]
			if !seen {
				i = len(keys)
				positions[op.Key] = i
				keys = append(keys, keySteps{key: op.Key})
			}
			keys[i].steps = append(keys[i].steps, step{node(t), int32(o)})
		}
	}
	return keys
}

// none stands for a missing position in a slice.
const none = -1

// write is one append to a key.
type write struct {
	txn     node
	element int64
	// first and last say whether it opens and closes the transaction's appends
	// to this key, which are adjacent in keyLog.writes.
	first, last bool
	// position is its place in the version order, or none.
	position int
	// scan is the latest scan of a list that met it.
	scan int
}

// read is one acknowledged read of a key.
type read struct {
	txn  node
	list []int64
	// external is how much of list was there before the transaction.
	external int
	// ownWrite is the transaction's first append to this key, be it before or
	// after the read, or none.
	ownWrite int
	// faulty reads have been reported, and are no evidence for anything else.
	faulty bool
}

// keyLog is the working state for one key.
type keyLog struct {
	*checker
	key       int64
	writes    []write
	reads     []read
	byElement map[int64]int
	scans     int
	reported  map[fault]bool
}

// fault identifies something wrong with a list, which later reads will repeat.
type fault struct {
	kind    Kind
	element int64
}

// load indexes the steps and checks each transaction against itself. It
// reports false if an element does not identify its writer.
func (k *keyLog) load(steps []step) bool {
	for len(steps) > 0 {
		n := 1
		for n < len(steps) && steps[n].txn == steps[0].txn {
			n++
		}
		k.loadTxn(steps[:n])
		steps = steps[n:]
	}
	k.byElement = make(map[int64]int, len(k.writes))
	for i, w := range k.writes {
		if j, taken := k.byElement[w.element]; taken {
			k.undecided(fmt.Sprintf("%d is appended to key %d twice, by %s and %s; a key's elements must be unique",
				w.element, k.key, k.name(k.writes[j].txn), k.name(w.txn)))
			return false
		}
		k.byElement[w.element] = i
	}
	return true
}

func (k *keyLog) loadTxn(steps []step) {
	txn := steps[0].txn
	firstWrite, firstRead := len(k.writes), len(k.reads)
	var own, before []int64
	haveBefore := false
	for _, s := range steps {
		op := k.txns[txn].Ops[s.op]
		if op.Kind == history.KindAppend {
			k.writes = append(k.writes, write{txn: txn, element: op.Element, first: len(own) == 0, position: none})
			own = append(own, op.Element)
			continue
		}
		r := read{txn: txn, list: op.List, external: len(op.List) - len(own), ownWrite: none}
		switch {
		case r.external < 0 || !slices.Equal(r.list[r.external:], own):
			k.misread(Internal, &r, "which does not end with its own appends "+history.FormatList(own))
		case !haveBefore:
			before, haveBefore = r.list[:r.external], true
		case !slices.Equal(r.list[:r.external], before):
			k.misread(Internal, &r, "but its earlier steps imply "+history.FormatList(slices.Concat(before, own)))
		}
		k.reads = append(k.reads, r)
	}
	if len(own) > 0 {
		k.writes[len(k.writes)-1].last = true
		for i := firstRead; i < len(k.reads); i++ {
			k.reads[i].ownWrite = firstWrite
		}
	}
}

// misread reports what is wrong with r, in a clause that follows the list.
func (k *keyLog) misread(kind Kind, r *read, clause string, others ...node) {
	r.faulty = true
	k.report(kind, 0, func() Anomaly {
		a := Anomaly{
			Summary: fmt.Sprintf("%s read key %d as %s, %s", k.name(r.txn), k.key, history.FormatList(r.list), clause),
			Txns:    []history.Txn{k.txns[r.txn]},
			Key:     k.key,
		}
		for _, other := range others {
			if other != r.txn {
				a.Txns = append(a.Txns, k.txns[other])
			}
		}
		return a
	})
}

// misreadOnce is misread for the first read that shows f.
func (k *keyLog) misreadOnce(f fault, r *read, clause string, others ...node) {
	r.faulty = true
	if k.reported[f] {
		return
	}
	if k.reported == nil {
		k.reported = map[fault]bool{}
	}
	k.reported[f] = true
	k.misread(f.kind, r, clause, others...)
}
