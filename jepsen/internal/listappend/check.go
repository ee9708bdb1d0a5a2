// Package listappend decides whether a history of list appends and reads obeys
// a consistency model, from what the clients saw and nothing else.
//
// Lists only grow and their elements are unique, so the longest read of a key
// spells out the order of its versions. That order, and the model, say which
// transactions must precede which; a cycle means that no serial order exists.
//
// Invariant: every edge holds in every execution that obeys the model and
// could have produced the history. So an anomaly is never a false alarm.
//
// Not checked: bounds on staleness, what failed or unknown transactions read,
// and the loss of an append that no read was obliged to see. To expose such a
// loss, end a run with strict reads of every key.
package listappend

import (
	"fmt"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// Check judges h under model. Time and memory are close to linear in the size
// of the history.
func Check(h history.History, model Model) Result {
	c := &checker{
		txns:      h,
		committed: make([]bool, len(h)),
		result:    Result{Model: model, Counts: map[string]int{}},
	}
	c.countOutcomes()
	if !model.known() {
		c.undecided(fmt.Sprintf("there is no %v", model))
		return c.result
	}

	// Any key may reveal that an unknown transaction committed, so all keys
	// are read before the first edge is drawn.
	keys := groupByKey(h)
	orders := make([]*versionOrder, len(keys))
	for i, key := range keys {
		orders[i] = c.inferOrder(key)
	}
	b := graphBuilder{txns: node(len(h)), nodes: node(len(h))}
	for i, order := range orders {
		if order != nil {
			order.addDependencies(&b, int32(i), c.committed)
		}
	}
	c.addPrecedence(&b, model)
	for cycle := range b.build().cycles() {
		kind, needs := classify(cycle)
		c.report(kind, needs, func() Anomaly { return c.explainCycle(cycle, orders) })
	}
	return c.finish()
}

type checker struct {
	txns history.History
	// committed marks the transactions known to have taken effect: those
	// acknowledged, and unknown ones of which a read saw any append.
	committed []bool
	result    Result
}

func (c *checker) countOutcomes() {
	anyStep := false
	for i, txn := range c.txns {
		switch txn.Outcome {
		case history.OK:
			c.result.OK++
			c.committed[i] = true
			anyStep = anyStep || len(txn.Ops) > 0
		case history.Failed:
			c.result.Failed++
		default:
			c.result.Unknown++
		}
	}
	if len(c.txns) == 0 {
		c.undecided("the history is empty")
	} else if !anyStep {
		c.undecided("no read or append is known to have committed")
	}
}

// undecided keeps the first reason why the history cannot be called valid.
func (c *checker) undecided(reason string) {
	if c.result.Reason == "" {
		c.result.Reason = reason
	}
}

// report counts an anomaly, and builds its witness only if it will be kept.
func (c *checker) report(kind Kind, needs EdgeKind, witness func() Anomaly) {
	name := Anomaly{Kind: kind, Needs: needs}.Name()
	c.result.Counts[name]++
	if c.result.Counts[name] <= MaxWitnesses {
		a := witness()
		a.Kind, a.Needs = kind, needs
		c.result.Anomalies = append(c.result.Anomalies, a)
	}
}

// finish lets an anomaly outrank doubt: it was proved from the sound part of
// the history.
func (c *checker) finish() Result {
	switch {
	case len(c.result.Anomalies) > 0:
		c.result.Verdict = Invalid
	case c.result.Reason == "":
		c.result.Verdict = Valid
	}
	return c.result
}
