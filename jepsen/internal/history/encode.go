package history

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
)

// Encode writes h in the JSON form that Decode and elle-cli read, one
// operation to a line. It writes times only if h has any.
func Encode(w io.Writer, h History) error {
	events := make([]event, 0, 2*len(h))
	timed := false
	for i := range h {
		txn := &h[i]
		events = append(events, event{txn: txn, at: txn.Invoked, invoke: true})
		if !txn.Pending {
			events = append(events, event{txn: txn, at: txn.Completed})
		}
		timed = timed || txn.Invoked.Time != 0 || txn.Completed.Time != 0
	}
	slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.at.Index, b.at.Index) })

	out := bufio.NewWriterSize(w, 1<<16)
	text := []byte("[")
	for i, e := range events {
		if i > 0 {
			text = append(text, ',')
		}
		text = e.appendJSON(append(text, '\n'), timed)
		if _, err := out.Write(text); err != nil {
			return err
		}
		text = text[:0]
	}
	if _, err := out.Write(append(text, "\n]\n"...)); err != nil {
		return err
	}
	return out.Flush()
}

// event is the invocation or the completion of a transaction.
type event struct {
	txn    *Txn
	at     Stamp
	invoke bool
}

func (e event) appendJSON(b []byte, timed bool) []byte {
	b = fmt.Appendf(b, `{"index":%d`, e.at.Index)
	if timed {
		b = fmt.Appendf(b, `,"time":%d`, e.at.Time)
	}
	kind := "invoke"
	if !e.invoke {
		kind = e.txn.Outcome.String()
	}
	b = fmt.Appendf(b, `,"process":%d,"type":"%s","f":"txn"`, e.txn.Process, kind)
	if e.txn.Strict {
		b = append(b, `,"strict":true`...)
	}
	b = append(b, `,"value":[`...)
	for i, op := range e.txn.Ops {
		if i > 0 {
			b = append(b, ',')
		}
		switch {
		case op.Kind == KindAppend:
			b = fmt.Appendf(b, `["append",%d,%d]`, op.Key, op.Element)
		case e.invoke || e.txn.Outcome != OK:
			b = fmt.Appendf(b, `["r",%d,null]`, op.Key)
		default:
			b = fmt.Appendf(b, `["r",%d,[`, op.Key)
			b = append(appendElements(b, op.List), "]]"...)
		}
	}
	return append(b, "]}"...)
}

func appendElements(b []byte, list []int64) []byte {
	for i, element := range list {
		if i > 0 {
			b = append(b, ',')
		}
		b = strconv.AppendInt(b, element, 10)
	}
	return b
}
