package cluster

import (
	"math/rand/v2"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Lineage tells apart the histories that can grow from one cluster. Cores that all moved
// cannot know that they are not copies, so they go on in a new lineage, and nodes of two
// lineages never speak. A cluster is founded in the zero one.
type Lineage struct {
	// Generation counts the moves, and Tag is random.
	Generation, Tag uint64
}

// Next returns a new lineage that descends from l.
func (l Lineage) Next() Lineage { return Lineage{Generation: l.Generation + 1, Tag: rand.Uint64()} }

// Encode writes the lineage.
func (l *Lineage) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(l.Generation)
	w.Uint(l.Tag)
}

// Decode reads the lineage.
func (l *Lineage) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	l.Generation, l.Tag = r.Uint(), r.Uint()
	r.Skip(extra)
}
