package resp

import "strconv"

// Writer appends replies to a buffer.
type Writer struct {
	Buf []byte
	// V3 chooses RESP3.
	V3 bool
}

func (w *Writer) number(kind byte, n int64) {
	w.Buf = append(strconv.AppendInt(append(w.Buf, kind), n, 10), '\r', '\n')
}

// line keeps a client's words, in an error, from passing for another reply.
func (w *Writer) line(kind byte, text string) {
	w.Buf = append(w.Buf, kind)
	for _, b := range []byte(text) {
		if b == '\r' || b == '\n' {
			b = ' '
		}
		w.Buf = append(w.Buf, b)
	}
	w.Buf = append(w.Buf, '\r', '\n')
}

// Status writes a simple string.
func (w *Writer) Status(text string) { w.line('+', text) }

// Error writes an error, whose first word is its kind.
func (w *Writer) Error(text string) { w.line('-', text) }

// Int writes an integer.
func (w *Writer) Int(n int64) { w.number(':', n) }

// Bulk writes a string or, for nil, a null.
func (w *Writer) Bulk(value []byte) {
	if value == nil {
		w.null('$')
		return
	}
	w.number('$', int64(len(value)))
	w.Buf = append(append(w.Buf, value...), '\r', '\n')
}

// Strings writes each of values, without a header.
func (w *Writer) Strings(values ...string) {
	for _, value := range values {
		w.Bulk(append([]byte{}, value...))
	}
}

// Text writes a string that is meant for people.
func (w *Writer) Text(text string) {
	start := len(w.Buf)
	if !w.V3 {
		w.Strings(text)
		return
	}
	w.Strings("txt:" + text)
	w.Buf[start] = '='
}

// Array starts an array of n replies.
func (w *Writer) Array(n int) { w.number('*', int64(n)) }

// Map starts a map of n pairs.
func (w *Writer) Map(n int) {
	if w.V3 {
		w.number('%', int64(n))
	} else {
		w.Array(2 * n)
	}
}

// NullArray writes a null where an array was due.
func (w *Writer) NullArray() { w.null('*') }

func (w *Writer) null(kind byte) {
	if w.V3 {
		w.line('_', "")
	} else {
		w.number(kind, -1)
	}
}
