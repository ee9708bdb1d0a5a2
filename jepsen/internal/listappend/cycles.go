package listappend

import (
	"iter"
	"slices"
)

// cycle is a closed path of edges between transactions, with relays resolved.
type cycle []link

func (c cycle) count(kind EdgeKind) int {
	n := 0
	for _, l := range c {
		if l.kind == kind {
			n++
		}
	}
	return n
}

// classify names a cycle after its own edges, so a witness always fits its name.
func classify(c cycle) (kind Kind, needs EdgeKind) {
	switch missed := c.count(ReadWrite); {
	case missed > 1:
		kind = G2
	case missed == 1:
		kind = GSingle
	case c.count(WriteRead) > 0:
		kind = G1c
	default:
		kind = G0
	}
	switch {
	case c.count(RealTime) > 0:
		needs = RealTime
	case c.count(Session) > 0:
		needs = Session
	}
	return kind, needs
}

// cycles yields cycles that share no transaction, and at least one if the
// graph has any. It admits the kinds of edge one by one and sets aside each
// component that appears, so that a fault is described in the most basic terms
// that expose it, and only once.
func (g *graph) cycles() iter.Seq[cycle] {
	const dependencies = WriteWrite | WriteRead | ReadWrite
	return func(yield func(cycle) bool) {
		live := slices.Repeat([]bool{true}, g.size())
		tangles := g.components(live, dependencies|Session|RealTime)
		if len(tangles) == 0 {
			return
		}
		clear(live)
		for _, n := range slices.Concat(tangles...) {
			live[n] = true
		}
		s := newSearch(g)
		for _, precedence := range []EdgeKind{0, Session, Session | RealTime} {
			for _, data := range []EdgeKind{WriteWrite, WriteWrite | WriteRead, dependencies} {
				for _, members := range g.components(live, data|precedence) {
					if !yield(s.witness(members, data|precedence)) {
						return
					}
					for _, n := range members {
						live[n] = g.isRelay(n)
					}
				}
			}
		}
	}
}
