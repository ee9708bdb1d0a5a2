package listappend

import (
	"cmp"
	"slices"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// addPrecedence draws the session and real-time edges of the model.
func (c *checker) addPrecedence(b *graphBuilder, model Model) {
	if model == Serializable {
		return
	}
	var all, updates, strictReads []node
	var sessions [][]node
	sessionOf := map[int]int{}
	for i, txn := range c.txns {
		if !c.committed[i] {
			continue
		}
		all = append(all, node(i))
		if txn.IsUpdate() {
			updates = append(updates, node(i))
		} else if txn.Strict {
			strictReads = append(strictReads, node(i))
		}
		s, seen := sessionOf[txn.Process]
		if !seen {
			s = len(sessions)
			sessionOf[txn.Process] = s
			sessions = append(sessions, nil)
		}
		sessions[s] = append(sessions[s], node(i))
	}

	for _, session := range sessions {
		c.addTimeline(b, Session, session, session)
	}
	switch model {
	case StrictSerializable:
		c.addTimeline(b, RealTime, all, all)
	case RAMDUR:
		c.addTimeline(b, RealTime, all, updates)
		c.addTimeline(b, RealTime, updates, strictReads)
	}
}

// addTimeline makes each source precede the targets that began after it was
// acknowledged. A chain of relays stands for the passing of time, so the arcs
// are linear in number at any concurrency. Targets are in invocation order.
//
// A transaction of unknown outcome precedes nothing, not even in its own
// process: it may take effect at any later time.
func (c *checker) addTimeline(b *graphBuilder, kind EdgeKind, sources, targets []node) {
	type ack struct {
		index int64
		txn   node
	}
	acks := make([]ack, 0, len(sources))
	for _, source := range sources {
		if txn := &c.txns[source]; txn.Outcome == history.OK {
			acks = append(acks, ack{txn.Completed.Index, source})
		}
	}
	slices.SortFunc(acks, func(a, b ack) int { return cmp.Compare(a.index, b.index) })

	now := node(none)
	for _, target := range targets {
		due := 0
		for due < len(acks) && acks[due].index < c.txns[target].Invoked.Index {
			due++
		}
		if due > 0 {
			next := b.relayTo()
			if now != none {
				b.add(now, arc{to: next, kind: relay})
			}
			for _, a := range acks[:due] {
				b.add(a.txn, arc{to: next, kind: kind})
			}
			now, acks = next, acks[due:]
		}
		if now != none {
			b.add(now, arc{to: target, kind: relay})
		}
	}
}
