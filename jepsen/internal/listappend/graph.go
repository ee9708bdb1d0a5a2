package listappend

// node is a transaction's position in the history or, beyond those, a relay.
//
// Relays compress dense sets of edges. An arc into a relay stands for an edge
// of its kind to every transaction that the relay leads to. Relays form no
// cycle among themselves, and never lead a transaction back to itself.
type node int32

// relay is the kind of every arc that leaves a relay.
const relay = RealTime << 1

// arc is an edge as stored. For a dependency, key and position locate the
// append that it rests on among the version orders.
type arc struct {
	to       node
	key      int32
	position int32
	kind     EdgeKind
}

// graph keeps all arcs in one slice, grouped by the node that they leave.
type graph struct {
	txns  node
	first []int
	arcs  []arc
}

func (g *graph) size() int           { return len(g.first) - 1 }
func (g *graph) isRelay(n node) bool { return n >= g.txns }
func (g *graph) out(n node) []arc    { return g.arcs[g.first[n]:g.first[n+1]] }

type link struct {
	from node
	arc
}

type graphBuilder struct {
	txns, nodes node
	// chunks spares the copies that growing one slice of many millions makes.
	chunks [][]link
}

// add ignores an arc from a transaction to itself.
func (b *graphBuilder) add(from node, a arc) {
	const chunkLinks = 1024
	if from == a.to {
		return
	}
	if n := len(b.chunks); n == 0 || len(b.chunks[n-1]) == chunkLinks {
		b.chunks = append(b.chunks, make([]link, 0, chunkLinks))
	}
	last := &b.chunks[len(b.chunks)-1]
	*last = append(*last, link{from, a})
}

// relayTo returns a new relay that leads to targets.
func (b *graphBuilder) relayTo(targets ...node) node {
	n := b.nodes
	b.nodes++
	for _, target := range targets {
		b.add(n, arc{to: target, kind: relay})
	}
	return n
}

// build empties the builder.
func (b *graphBuilder) build() *graph {
	// Counting two places ahead leaves first[n+1] at the start of n's arcs, and
	// filling them in moves it to their end.
	first := make([]int, b.nodes+2)
	for _, chunk := range b.chunks {
		for _, l := range chunk {
			first[l.from+2]++
		}
	}
	for i := 1; i < len(first); i++ {
		first[i] += first[i-1]
	}
	arcs := make([]arc, first[len(first)-1])
	for _, chunk := range b.chunks {
		for _, l := range chunk {
			arcs[first[l.from+1]] = l.arc
			first[l.from+1]++
		}
	}
	b.chunks = nil
	return &graph{txns: b.txns, first: first[:b.nodes+1], arcs: arcs}
}
