// Package history records, reads and writes what the clients of a list-append
// workload saw.
//
// Invariant: a History is in invocation order, its indexes are distinct and
// follow real time, and a process has one transaction in flight at most.
// Nothing in it changes afterwards: reads of one key share their memory.
package history

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// History is a run's transactions in the order of their invocation.
type History []Txn

// Txn is an invocation paired with its completion.
type Txn struct {
	// Process is the session that ran the transaction.
	Process int
	Outcome Outcome
	// Strict marks a transaction that asked to see every commit acknowledged
	// before it began.
	Strict bool
	// Pending means that no completion was recorded: Outcome is Unknown and
	// Completed is zero.
	Pending bool
	Invoked Stamp
	// Completed is when the client stopped waiting. A transaction whose
	// outcome is Unknown may still take effect later.
	Completed Stamp
	// Ops holds the results of reads only if Outcome is OK.
	Ops []Op
}

// Stamp places an invocation or a completion in the run.
type Stamp struct {
	// Index alone decides real-time order.
	Index int64
	// Time is the time since the run began, or zero if it was not recorded.
	Time time.Duration
}

// Outcome is what a client knows about the fate of a transaction.
type Outcome uint8

const (
	// Unknown means that the transaction may or may not take effect.
	Unknown Outcome = iota
	// OK means that it committed.
	OK
	// Failed means that it never takes effect.
	Failed
)

// String returns the type of the completion in the JSON form.
func (o Outcome) String() string {
	switch o {
	case OK:
		return "ok"
	case Failed:
		return "fail"
	default:
		return "info"
	}
}

// OpKind tells reads from appends.
type OpKind uint8

const (
	// KindRead reads the whole list at a key.
	KindRead OpKind = iota
	// KindAppend adds one element to the end of the list at a key.
	KindAppend
)

// Op is one step of a transaction.
type Op struct {
	Kind OpKind
	Key  int64
	// Element is what an append adds.
	Element int64
	// List is what a read returned.
	List []int64
}

// Append returns the step that appends element to key.
func Append(key, element int64) Op {
	return Op{Kind: KindAppend, Key: key, Element: element}
}

// Read returns the step that reads key and finds list. An invocation leaves
// the list out.
func Read(key int64, list ...int64) Op {
	return Op{Kind: KindRead, Key: key, List: list}
}

// IsUpdate reports whether the transaction appends.
func (t Txn) IsUpdate() bool {
	return slices.ContainsFunc(t.Ops, func(op Op) bool { return op.Kind == KindAppend })
}

// String describes the transaction on one line, named after the index of its
// invocation. Long transactions and lists are abbreviated.
func (t Txn) String() string {
	const maxOps = 16
	var b strings.Builder
	fmt.Fprintf(&b, "T%d (process %d, %v", t.Invoked.Index, t.Process, t.Outcome)
	if t.Outcome != Unknown {
		fmt.Fprintf(&b, " at %d", t.Completed.Index)
	}
	if t.Strict {
		b.WriteString(", strict")
	}
	b.WriteString("):")
	for i, op := range t.Ops {
		switch {
		case i == maxOps:
			return fmt.Sprintf("%s and %d more", b.String(), len(t.Ops)-i)
		case op.Kind == KindAppend:
			fmt.Fprintf(&b, " append(%d, %d)", op.Key, op.Element)
		case t.Outcome == OK:
			fmt.Fprintf(&b, " read(%d)=%s", op.Key, FormatList(op.List))
		default:
			fmt.Fprintf(&b, " read(%d)", op.Key)
		}
	}
	return b.String()
}

// FormatList prints a list for people. Of a long one it keeps the end, which
// is where two reads of a key differ.
func FormatList(list []int64) string {
	const maxElements = 8
	var words []string
	if skipped := len(list) - maxElements; skipped > 0 {
		words = append(words, fmt.Sprintf("(%d more)", skipped))
		list = list[skipped:]
	}
	for _, element := range list {
		words = append(words, strconv.FormatInt(element, 10))
	}
	return "[" + strings.Join(words, " ") + "]"
}
