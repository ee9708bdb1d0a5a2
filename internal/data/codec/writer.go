// Package codec writes and reads MessagePack one field at a time.
//
// A structure is an array of its fields, and a reader skips trailing fields
// that it does not know, so a format can grow at the end. No length read from
// the input is trusted beyond the bytes that are actually there.
package codec

import "github.com/vmihailenco/msgpack/v5"

// Encodable is a value that can write itself.
type Encodable interface{ Encode(w *Writer) }

// Writer appends MessagePack to Buf. It must not be copied.
//
// The encoder's errors are discarded throughout: its only sink is Buf.
type Writer struct {
	Buf []byte
	enc *msgpack.Encoder
}

// NewWriter returns a Writer that appends to buf.
func NewWriter(buf []byte) *Writer {
	w := &Writer{Buf: buf}
	w.enc = msgpack.NewEncoder((*sink)(w))
	return w
}

// Marshal returns the encoding of v in a new slice.
func Marshal(v Encodable) []byte {
	w := NewWriter(nil)
	v.Encode(w)
	return w.Buf
}

// Array starts a list of n elements or a structure of n fields.
func (w *Writer) Array(n int) { _ = w.enc.EncodeArrayLen(n) }

// Uint writes v in its shortest form.
func (w *Writer) Uint(v uint64) { _ = w.enc.EncodeUint(v) }

// Bool writes v.
func (w *Writer) Bool(v bool) { _ = w.enc.EncodeBool(v) }

// Bytes writes v. Nil and empty are the same.
func (w *Writer) Bytes(v []byte) {
	w.BytesHeader(len(v))
	w.Buf = append(w.Buf, v...)
}

// BytesHeader starts a byte string whose n bytes the caller appends to Buf.
func (w *Writer) BytesHeader(n int) { _ = w.enc.EncodeBytesLen(n) }

// String writes v.
func (w *Writer) String(v string) { _ = w.enc.EncodeString(v) }

// Strings writes a list of strings.
func (w *Writer) Strings(v []string) {
	w.Array(len(v))
	for _, s := range v {
		w.String(s)
	}
}

// Raw writes bytes that are already MessagePack.
func (w *Writer) Raw(v []byte) { w.Buf = append(w.Buf, v...) }

type sink Writer

func (s *sink) Write(p []byte) (int, error) {
	s.Buf = append(s.Buf, p...)
	return len(p), nil
}

func (s *sink) WriteByte(b byte) error {
	s.Buf = append(s.Buf, b)
	return nil
}
