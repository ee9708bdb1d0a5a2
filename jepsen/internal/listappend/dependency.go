package listappend

import (
	"cmp"
	"slices"
)

// addDependencies draws the edges that follow from the order of one key. An
// append that committed and was never observed follows every observed one,
// or the longest read would hold it.
func (o *versionOrder) addDependencies(b *graphBuilder, key int32, committed []bool) {
	to := func(txn node, kind EdgeKind, position int) arc {
		return arc{to: txn, kind: kind, key: key, position: int32(position)}
	}
	for i := 1; i < o.observed; i++ {
		b.add(o.versions[i-1].txn, to(o.versions[i].txn, WriteWrite, i))
	}
	var late []node
	for _, v := range o.versions[o.observed:] {
		if !committed[v.txn] {
			continue
		}
		late = append(late, v.txn)
		if o.observed > 0 {
			b.add(o.versions[o.observed-1].txn, to(v.txn, WriteWrite, o.observed))
		}
	}

	var missed fan
	for _, v := range o.views {
		if v.length > 0 {
			b.add(o.versions[v.length-1].txn, to(v.txn, WriteRead, v.length-1))
		}
		if v.length < o.observed {
			b.add(v.txn, to(o.versions[v.length].txn, ReadWrite, v.length))
			continue
		}
		if missed.txns == nil {
			missed = newFan(b, late)
		}
		for _, target := range missed.allBut(v.txn) {
			if target != none {
				b.add(v.txn, to(target, ReadWrite, o.observed))
			}
		}
	}
}

// version returns the append of writer that an arc's position refers to.
func (o *versionOrder) version(position int, writer node) version {
	if position < o.observed {
		return o.versions[position]
	}
	unobserved := o.versions[o.observed:]
	i, _ := slices.BinarySearchFunc(unobserved, writer, func(v version, txn node) int { return cmp.Compare(v.txn, txn) })
	return unobserved[i]
}

// fan lets many readers precede many writers with a linear number of arcs. One
// hub would do, were it not that a reader may be among the writers and must
// not precede itself.
type fan struct {
	txns []node
	// upTo[i] leads to txns[:i+1], and from[i] to txns[i:].
	upTo, from []node
}

// newFan needs txns in increasing order.
func newFan(b *graphBuilder, txns []node) fan {
	f := fan{txns: txns, upTo: slices.Clone(txns), from: slices.Clone(txns)}
	for i := 1; i < len(txns); i++ {
		f.upTo[i] = b.relayTo(txns[i], f.upTo[i-1])
	}
	for i := len(txns) - 2; i >= 0; i-- {
		f.from[i] = b.relayTo(txns[i], f.from[i+1])
	}
	return f
}

// allBut returns nodes, or none, that lead to every transaction except txn.
func (f fan) allBut(txn node) [2]node {
	targets := [2]node{none, none}
	i, member := slices.BinarySearch(f.txns, txn)
	if i > 0 {
		targets[0] = f.upTo[i-1]
	}
	if member {
		i++
	}
	if i < len(f.txns) {
		targets[1] = f.from[i]
	}
	return targets
}
