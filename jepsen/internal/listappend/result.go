package listappend

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

// Verdict is the answer of a check. The zero value claims nothing.
type Verdict uint8

const (
	// Undecided means that no anomaly was found, but the history cannot show
	// that there was none.
	Undecided Verdict = iota
	// Valid means that a serial order that the model allows explains every read.
	Valid
	// Invalid means that no such order exists.
	Invalid
)

func (v Verdict) String() string {
	switch v {
	case Valid:
		return "valid"
	case Invalid:
		return "invalid"
	default:
		return "undecided"
	}
}

// MaxWitnesses is how many anomalies of one name a Result describes.
const MaxWitnesses = 5

// Result is a verdict with its evidence.
type Result struct {
	Model   Model
	Verdict Verdict
	// Reason says why the history, or a part of it, could not be decided.
	Reason string
	// OK, Failed and Unknown count the transactions by outcome.
	OK, Failed, Unknown int
	// Counts has the number of anomalies by Name. It is a lower bound: a fault
	// in a key's list counts once however many reads repeat it, and so does a
	// tangle of cycles, under the most basic kind found in it.
	Counts    map[string]int
	Anomalies []Anomaly
}

// Names returns the sorted names of the anomalies found.
func (r Result) Names() []string { return slices.Sorted(maps.Keys(r.Counts)) }

// String returns the verdict on one line, followed by the evidence.
func (r Result) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%v under %v: %d ok, %d failed, %d unknown", r.Verdict, r.Model, r.OK, r.Failed, r.Unknown)
	if r.Reason != "" {
		fmt.Fprintf(&b, "\ncannot decide: %s", r.Reason)
	}
	for _, name := range r.Names() {
		fmt.Fprintf(&b, "\n%s: %d found", name, r.Counts[name])
	}
	for _, a := range r.Anomalies {
		fmt.Fprintf(&b, "\n\n%v", a)
	}
	return b.String()
}

// Kind is a class of anomaly.
type Kind string

const (
	// G0 is a cycle with no read in it.
	G0 Kind = "G0"
	// G1a is a read of an element whose transaction failed.
	G1a Kind = "G1a"
	// G1b is a read of some but not all of another transaction's appends to a key.
	G1b Kind = "G1b"
	// G1c is a cycle with a WriteRead edge and no ReadWrite edge.
	G1c Kind = "G1c"
	// GSingle is a cycle with exactly one ReadWrite edge.
	GSingle Kind = "G-single"
	// G2 is a cycle with several ReadWrite edges.
	G2 Kind = "G2"
	// Duplicate is a read that holds one element twice.
	Duplicate Kind = "duplicate"
	// Unwritten is a read of an element that nobody appended to that key.
	Unwritten Kind = "unwritten"
	// Internal is a read that contradicts its own transaction's other steps.
	Internal Kind = "internal"
	// IncompatibleOrder is a read that orders a key's elements differently
	// from another read, or from the transaction that appended them.
	IncompatibleOrder Kind = "incompatible-order"
)

// Anomaly is a witness that can be verified against the history by eye.
type Anomaly struct {
	Kind Kind
	// Needs is RealTime if the cycle has such an edge, else Session if it has
	// one of those, else zero: the anomaly breaks plain serializability.
	Needs   EdgeKind
	Summary string
	// Txns are the transactions involved: those of a cycle in its order,
	// otherwise the reader first.
	Txns []history.Txn
	// Cycle leads from each of Txns to the next, and from the last to the
	// first. It is empty if the anomaly is not a cycle.
	Cycle []Edge
	// Key is the key that was misread, if the anomaly is not a cycle.
	Key int64
}

// Name is the Kind, followed by "-session" or "-realtime" if the anomaly needs
// such an edge.
func (a Anomaly) Name() string {
	if a.Needs == 0 {
		return string(a.Kind)
	}
	return string(a.Kind) + "-" + a.Needs.String()
}

// String returns the witness on several lines, with the middle of a very long
// cycle left out.
func (a Anomaly) String() string {
	lines := []string{a.Name() + ": " + a.Summary}
	lines = appendAbridged(lines, a.Txns)
	lines = appendAbridged(lines, a.Cycle)
	return strings.Join(lines, "\n  ")
}

func appendAbridged[T fmt.Stringer](lines []string, items []T) []string {
	const atEachEnd = 10
	for i, item := range items {
		if i < atEachEnd || i >= len(items)-atEachEnd {
			lines = append(lines, item.String())
		} else if i == atEachEnd {
			lines = append(lines, fmt.Sprintf("(%d more)", len(items)-2*atEachEnd))
		}
	}
	return lines
}

// EdgeKind is a reason why one transaction must precede another.
type EdgeKind uint8

const (
	// WriteWrite means that the second appended to a key after the first.
	WriteWrite EdgeKind = 1 << iota
	// WriteRead means that the second read an append of the first.
	WriteRead
	// ReadWrite means that the first read a key and missed an append of the second.
	ReadWrite
	// Session means that one process ran the first and then the second.
	Session
	// RealTime means that the first was acknowledged before the second began.
	RealTime
)

func (k EdgeKind) String() string {
	switch k {
	case WriteWrite:
		return "ww"
	case WriteRead:
		return "wr"
	case ReadWrite:
		return "rw"
	case Session:
		return "session"
	case RealTime:
		return "realtime"
	default:
		return "none"
	}
}

// Edge says that one transaction must precede another.
type Edge struct {
	// From and To name transactions by the index of their invocation.
	From, To int64
	Kind     EdgeKind
	// Key and Element are the append that the edge rests on: that of From for
	// WriteRead, that of To for WriteWrite and ReadWrite.
	Key, Element int64
	Explanation  string
}

func (e Edge) String() string {
	return fmt.Sprintf("T%d -%v-> T%d: %s", e.From, e.Kind, e.To, e.Explanation)
}
