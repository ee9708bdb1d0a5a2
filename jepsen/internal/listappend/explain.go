package listappend

import (
	"fmt"
	"strconv"
)

// name matches the name that history.Txn prints for itself.
func (c *checker) name(txn node) string {
	return "T" + strconv.FormatInt(c.txns[txn].Invoked.Index, 10)
}

func (c *checker) explainCycle(links cycle, orders []*versionOrder) Anomaly {
	a := Anomaly{Summary: fmt.Sprintf("each of these %d transactions must precede the next, and the last the first", len(links))}
	for _, l := range links {
		a.Txns = append(a.Txns, c.txns[l.from])
		a.Cycle = append(a.Cycle, c.explainEdge(l, orders))
	}
	return a
}

func (c *checker) explainEdge(l link, orders []*versionOrder) Edge {
	first, second := c.txns[l.from], c.txns[l.to]
	from, to := c.name(l.from), c.name(l.to)
	e := Edge{From: first.Invoked.Index, To: second.Invoked.Index, Kind: l.kind}
	switch l.kind {
	case Session:
		e.Explanation = fmt.Sprintf("process %d finished %s before it began %s", first.Process, from, to)
		return e
	case RealTime:
		e.Explanation = fmt.Sprintf("%s was acknowledged at index %d, before %s began", from, first.Completed.Index, to)
		return e
	}

	order, position := orders[l.key], int(l.position)
	e.Key, e.Element = order.key, order.version(position, l.to).element
	switch {
	case l.kind == WriteRead:
		e.Explanation = fmt.Sprintf("%s appended %d to key %d, and %s read it", from, e.Element, e.Key, to)
	case l.kind == ReadWrite:
		e.Explanation = fmt.Sprintf("%s read key %d without %d, which %s appended", from, e.Key, e.Element, to)
	case position < order.observed:
		e.Explanation = fmt.Sprintf("%s appended %d to key %d, and a read shows %d from %s right after it",
			from, order.versions[position-1].element, e.Key, e.Element, to)
	default:
		e.Explanation = fmt.Sprintf("%s appended %d to key %d, and a read shows it without %d from %s",
			from, order.versions[position-1].element, e.Key, e.Element, to)
	}
	return e
}
