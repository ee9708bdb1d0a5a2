package listappend

import (
	"math"
	"slices"
)

// components returns the strongly connected components of more than one node,
// each sorted, in the subgraph of the live nodes and the arcs of the given
// kinds. It is Tarjan's algorithm on an explicit stack, since a path can be as
// long as the history.
func (g *graph) components(live []bool, kinds EdgeKind) [][]node {
	type frame struct {
		node node
		next int32
		low  int32
	}
	// A finished node has the highest number, so that it lowers no other.
	const unvisited, finished = 0, math.MaxInt32
	var (
		number  = make([]int32, g.size())
		visited int32
		path    []frame
		open    []node
		found   [][]node
	)
	enter := func(n node) {
		visited++
		number[n] = visited
		path = append(path, frame{node: n, low: visited})
		open = append(open, n)
	}
	for root := range g.txns {
		if live[root] && number[root] == unvisited {
			enter(root)
		}
		for len(path) > 0 {
			f := &path[len(path)-1]
			if out := g.out(f.node); int(f.next) < len(out) {
				a := out[f.next]
				f.next++
				switch {
				case a.kind&(kinds|relay) == 0 || !live[a.to]:
				case number[a.to] == unvisited:
					enter(a.to)
				default:
					f.low = min(f.low, number[a.to])
				}
				continue
			}
			path = path[:len(path)-1]
			if f.low < number[f.node] {
				parent := &path[len(path)-1]
				parent.low = min(parent.low, f.low)
				continue
			}
			start := len(open)
			for number[f.node] != finished {
				start--
				number[open[start]] = finished
			}
			if members := open[start:]; len(members) > 1 {
				found = append(found, slices.Sorted(slices.Values(members)))
			}
			open = open[:start]
		}
	}
	slices.SortFunc(found, func(a, b []node) int { return int(a[0] - b[0]) })
	return found
}
