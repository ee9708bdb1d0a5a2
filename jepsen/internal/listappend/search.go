package listappend

import "slices"

// Proving a cycle shortest takes a search from every member of a component,
// which is quadratic. These bound the arcs visited instead, so the result is
// exact for small components and costs linear time for large ones.
const (
	baseEffort   = 1 << 17
	effortPerArc = 16
)

// state is a node, doubled, plus one if the path to it has used up its single
// ReadWrite edge.
type state int

func stateOf(n node, spent bool) state {
	if spent {
		return state(n)*2 + 1
	}
	return state(n) * 2
}

func (s state) node() node  { return node(s / 2) }
func (s state) spent() bool { return s%2 == 1 }

// visit records how a search reached a transaction.
type visit struct {
	state  state
	parent int
	depth  int
	via    arc
}

// search finds short cycles in one component at a time.
type search struct {
	*graph
	inside []bool
	kinds  EdgeKind
	effort int
	// seen holds the latest round that reached each state.
	seen   []int32
	round  int32
	queue  []visit
	relays []node
}

func newSearch(g *graph) *search {
	return &search{graph: g, inside: make([]bool, g.size()), seen: make([]int32, 2*g.size())}
}

// witness returns a short cycle in a component, and prefers one with a single
// ReadWrite edge to any with more.
func (s *search) witness(members []node, kinds EdgeKind) cycle {
	effort := baseEffort
	for _, n := range members {
		s.inside[n] = true
		effort += effortPerArc * len(s.out(n))
	}
	s.kinds = kinds
	best := s.shortest(members, nil, false, effort)
	if best.count(ReadWrite) > 1 {
		if single := s.shortest(members, best, true, effort); single != nil {
			best = single
		}
	}
	for _, n := range members {
		s.inside[n] = false
	}
	return best
}

// shortest searches from one member after another until the effort is spent.
// The members of hint and of each better cycle go first: a large component
// usually hangs on a few wrong edges that all of its cycles cross.
func (s *search) shortest(members []node, hint cycle, single bool, effort int) cycle {
	var best cycle
	tried := map[node]bool{}
	promising := hint.starts()
	for s.effort = effort; s.effort > 0 && len(best) != 2; {
		var start node
		switch {
		case len(promising) > 0:
			start, promising = promising[0], promising[1:]
		case len(members) > 0 && !s.isRelay(members[0]):
			start, members = members[0], members[1:]
		default:
			return best
		}
		if tried[start] {
			continue
		}
		tried[start] = true
		if found := s.through(start, single, len(best)); found != nil {
			best, promising = found, found.starts()
		}
	}
	return best
}

// starts lists the transactions of c, led by the readers that missed something.
func (c cycle) starts() []node {
	var readers, others []node
	for _, l := range c {
		if l.kind == ReadWrite {
			readers = append(readers, l.from)
		} else {
			others = append(others, l.from)
		}
	}
	return append(readers, others...)
}

// through returns a shortest cycle through start, by breadth-first search. It
// returns nil unless there is one of fewer edges than a nonzero limit and, if
// single is set, with one ReadWrite edge at most.
func (s *search) through(start node, single bool, limit int) cycle {
	s.round++
	s.queue = append(s.queue[:0], visit{state: stateOf(start, false)})
	for head := 0; head < len(s.queue); head++ {
		at := s.queue[head]
		if at.depth+1 == limit {
			break
		}
		reached := len(s.queue)
		for _, a := range s.out(at.state.node()) {
			s.effort--
			spends := single && a.kind == ReadWrite
			if a.kind&s.kinds != 0 && (!spends || !at.state.spent()) {
				s.follow(head, a, spends || at.state.spent())
			}
		}
		for _, v := range s.queue[reached:] {
			if v.state.node() == start {
				return s.trace(v)
			}
		}
	}
	return nil
}

// follow queues the new transactions that an arc leads to, all at one depth
// however many relays lie between.
func (s *search) follow(parent int, a arc, spent bool) {
	s.relays = append(s.relays[:0], a.to)
	for len(s.relays) > 0 {
		n := s.relays[len(s.relays)-1]
		s.relays = s.relays[:len(s.relays)-1]
		next := stateOf(n, spent)
		if !s.inside[n] || s.seen[next] == s.round {
			continue
		}
		s.seen[next] = s.round
		if !s.isRelay(n) {
			a.to = n
			s.queue = append(s.queue, visit{state: next, parent: parent, depth: s.queue[parent].depth + 1, via: a})
			continue
		}
		for _, onward := range s.out(n) {
			s.effort--
			s.relays = append(s.relays, onward.to)
		}
	}
}

func (s *search) trace(v visit) cycle {
	c := make(cycle, 0, v.depth)
	for ; v.depth > 0; v = s.queue[v.parent] {
		c = append(c, link{s.queue[v.parent].state.node(), v.via})
	}
	slices.Reverse(c)
	return c
}
