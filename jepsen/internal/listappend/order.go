package listappend

import (
	"fmt"
	"slices"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// versionOrder is what the reads of one key reveal about its appends.
type versionOrder struct {
	key int64
	// versions holds the observed appends in order, then the unobserved ones:
	// the first of each transaction, in no order among themselves.
	versions []version
	observed int
	views    []view
}

type version struct {
	txn     node
	element int64
}

// view says that a transaction found the first length versions.
type view struct {
	txn    node
	length int
}

// inferOrder reports the anomalies that one key shows by itself. It returns
// nil if the key has no single order to draw edges from.
func (c *checker) inferOrder(steps keySteps) *versionOrder {
	k := keyLog{checker: c, key: steps.key}
	if !k.load(steps.steps) {
		return nil
	}
	k.checkElements()
	longest := k.longestRead()
	if !k.checkPrefixes(longest) {
		return nil
	}

	order := &versionOrder{key: k.key, observed: len(longest.list), versions: make([]version, 0, len(k.writes))}
	for position, element := range longest.list {
		w := &k.writes[k.byElement[element]]
		w.position = position
		order.versions = append(order.versions, version{w.txn, element})
	}
	for i, w := range k.writes {
		if w.position == none && (w.first || k.writes[i-1].position != none) {
			order.versions = append(order.versions, version{w.txn, w.element})
		}
	}
	for i := range k.reads {
		if r := &k.reads[i]; !r.faulty && k.checkIsolation(r) {
			order.views = append(order.views, view{r.txn, r.external})
		}
	}
	return order
}

// longestRead returns the longest read that is not faulty, or an empty one.
func (k *keyLog) longestRead() read {
	var longest read
	for _, r := range k.reads {
		if !r.faulty && len(r.list) > len(longest.list) {
			longest = r
		}
	}
	return longest
}

// checkElements scans the longest list and whichever others it does not vouch
// for, which in a valid history is none.
func (k *keyLog) checkElements() {
	longest := k.longestRead()
	sound := longest.list[:k.scanList(&longest)]
	for i := range k.reads {
		if r := &k.reads[i]; !isPrefix(r.list, sound) {
			k.scanList(r)
		}
	}
}

// scanList checks that the elements of r are distinct, were appended by
// transactions that may have committed, and keep their writers' order. It
// returns how many elements precede the first fault.
func (k *keyLog) scanList(r *read) (sound int) {
	k.scans++
	sound = len(r.list)
	for position, element := range r.list {
		if !k.scanElement(r, element) {
			sound = min(sound, position)
		}
	}
	return sound
}

func (k *keyLog) scanElement(r *read, element int64) bool {
	i, written := k.byElement[element]
	if !written {
		k.misreadOnce(fault{Unwritten, element}, r, fmt.Sprintf("but nobody appended %d to it", element))
		return false
	}
	w := &k.writes[i]
	repeated := w.scan == k.scans
	w.scan = k.scans
	switch {
	case repeated:
		k.misreadOnce(fault{Duplicate, element}, r, fmt.Sprintf("which holds %d more than once", element), w.txn)
	case k.txns[w.txn].Outcome == history.Failed:
		k.misreadOnce(fault{G1a, element}, r,
			fmt.Sprintf("but %s, which appended %d, failed", k.name(w.txn), element), w.txn)
	case !w.first && k.writes[i-1].scan != k.scans:
		k.misreadOnce(fault{IncompatibleOrder, element}, r,
			fmt.Sprintf("but %s appended %d before %d", k.name(w.txn), k.writes[i-1].element, element), w.txn)
	default:
		k.committed[w.txn] = true
		return true
	}
	return false
}

// checkPrefixes reports whether one order explains every remaining read.
func (k *keyLog) checkPrefixes(longest read) bool {
	for i := range k.reads {
		r := &k.reads[i]
		if r.faulty || isPrefix(r.list, longest.list) {
			continue
		}
		at := 0
		for r.list[at] == longest.list[at] {
			at++
		}
		k.misread(IncompatibleOrder, r, fmt.Sprintf("with %d in place %d, where %s read %d",
			r.list[at], at+1, k.name(longest.txn), longest.list[at]), longest.txn)
		return false
	}
	return true
}

// checkIsolation reports whether r began from a state that other transactions
// could have left behind.
func (k *keyLog) checkIsolation(r *read) bool {
	if r.external == 0 {
		return true
	}
	if r.ownWrite != none {
		if own := k.writes[r.ownWrite]; own.position != none && own.position < r.external {
			k.misread(Internal, r, fmt.Sprintf("before it appended %d itself", own.element))
			return false
		}
	}
	i := k.byElement[r.list[r.external-1]]
	if w := k.writes[i]; !w.last {
		k.misreadOnce(fault{G1b, w.element}, r, fmt.Sprintf("but %s went on from %d to append %d",
			k.name(w.txn), w.element, k.writes[i+1].element), w.txn)
		return false
	}
	return true
}

// isPrefix takes constant time on reads that share memory, as those in a
// history.History mostly do.
func isPrefix(short, long []int64) bool {
	if len(short) > len(long) {
		return false
	}
	return len(short) == 0 || &short[0] == &long[0] || slices.Equal(short, long[:len(short)])
}
