package codec

import (
	"errors"
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// ErrMalformed is the cause of every error that the Reader itself finds.
var ErrMalformed = errors.New("malformed data")

// Decodable is a value that can read itself.
type Decodable interface{ Decode(r *Reader) }

// Reader reads MessagePack from a slice. After the first error every read
// returns a zero value, so a decoder checks once, with Finish, at its end.
// It must not be copied.
type Reader struct {
	buf []byte
	pos int
	err error
	dec *msgpack.Decoder
}

// NewReader returns a Reader over buf.
func NewReader(buf []byte) *Reader {
	r := &Reader{buf: buf}
	r.dec = msgpack.NewDecoder((*source)(r))
	return r
}

// Unmarshal decodes v from the whole of buf.
func Unmarshal(buf []byte, v Decodable) error { return NewReader(buf).Whole(v) }

// Reset starts again on buf.
func (r *Reader) Reset(buf []byte) { r.buf, r.pos, r.err = buf, 0, nil }

// Whole decodes v, which must be all that is left.
func (r *Reader) Whole(v Decodable) error {
	v.Decode(r)
	return r.Finish()
}

// Rest returns the unread input without consuming it.
func (r *Reader) Rest() []byte { return r.buf[r.pos:] }

// More reports whether input is left and no error has occurred.
func (r *Reader) More() bool { return r.err == nil && r.pos < len(r.buf) }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Finish returns the first error, or an error if input is left over.
func (r *Reader) Finish() error {
	if r.More() {
		r.Failf("%d bytes after the end", len(r.Rest()))
	}
	return r.err
}

// Fail records err, unless it is nil or an error came before it.
func (r *Reader) Fail(err error) {
	if r.err == nil && err != nil {
		r.err = err
		r.pos = len(r.buf)
	}
}

// Failf records that the input is malformed.
func (r *Reader) Failf(format string, args ...any) {
	if r.err == nil {
		r.Fail(fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...)))
	}
}

func (r *Reader) check(err error) {
	switch {
	case err == nil:
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		r.Failf("it ends in the middle of a field")
	default:
		r.Failf("%v", err)
	}
}

// length checks a claimed count of bytes or elements against the input left.
func (r *Reader) length(n int, err error) int {
	r.check(err)
	if left := len(r.buf) - r.pos; n > left {
		r.Failf("a length of %d with %d bytes left", n, left)
	}
	if r.err != nil || n < 0 {
		return 0
	}
	return n
}

// Array reads the length of a list of at most limit elements.
func (r *Reader) Array(limit int) int {
	n := r.length(r.dec.DecodeArrayLen())
	if n > limit {
		r.Failf("a list of %d; the limit is %d", n, limit)
		return 0
	}
	return n
}

// Struct starts a structure with at least the given number of fields. It
// returns how many more there are; pass that to Skip after the known ones.
func (r *Reader) Struct(fields int) (extra int) {
	n := r.length(r.dec.DecodeArrayLen())
	if n < fields {
		r.Failf("%d fields where %d are needed", n, fields)
		return 0
	}
	return n - fields
}

// Optional reports whether a structure has some further fields, which an earlier release
// did not write. If so it takes them off the count of extra ones.
func (r *Reader) Optional(extra *int, fields int) bool {
	if *extra < fields {
		return false
	}
	*extra -= fields
	return true
}

// Exactly starts a structure that must have just the given number of fields, since
// passing over a further one could make two releases disagree.
func (r *Reader) Exactly(fields int) { r.Refuse(r.Struct(fields)) }

// Refuse is Skip for a structure whose unknown fields must not be passed over.
func (r *Reader) Refuse(extra int) {
	if extra > 0 {
		r.Failf("it uses features that this release does not have")
	}
}

// Uint reads an unsigned integer.
func (r *Reader) Uint() uint64 {
	v, err := r.dec.DecodeUint64()
	r.check(err)
	return v
}

// Int reads an integer between 0 and limit.
func (r *Reader) Int(limit int) int {
	v := r.Uint()
	if v > uint64(limit) {
		r.Failf("the number %d; the limit is %d", v, limit)
		return 0
	}
	return int(v)
}

// Bool reads a boolean.
func (r *Reader) Bool() bool {
	v, err := r.dec.DecodeBool()
	r.check(err)
	return v
}

// Bytes reads a byte string. The result points into the input.
func (r *Reader) Bytes() []byte {
	n := r.length(r.dec.DecodeBytesLen())
	r.pos += n
	return r.buf[r.pos-n : r.pos : r.pos]
}

// Fixed reads a byte string of exactly len(dst) bytes into dst.
func (r *Reader) Fixed(dst []byte) {
	b := r.Bytes()
	if len(b) != len(dst) {
		r.Failf("%d bytes where %d are needed", len(b), len(dst))
	}
	copy(dst, b)
}

// String reads a string of at most limit bytes.
func (r *Reader) String(limit int) string {
	b := r.Bytes()
	if len(b) > limit {
		r.Failf("a string of %d bytes; the limit is %d", len(b), limit)
		return ""
	}
	return string(b)
}

// Strings reads at most count strings of at most size bytes each.
func (r *Reader) Strings(count, size int) []string {
	var list []string
	for n := r.Array(count); n > 0 && r.err == nil; n-- {
		list = append(list, r.String(size))
	}
	return list
}

// Skip passes over n values. It counts instead of recursing, so nesting
// cannot exhaust the stack.
func (r *Reader) Skip(n int) {
	for ; n > 0 && r.err == nil; n-- {
		code, err := r.dec.PeekCode()
		switch {
		case err != nil:
			r.check(err)
		case msgpcode.IsFixedArray(code), code == msgpcode.Array16, code == msgpcode.Array32:
			n += r.length(r.dec.DecodeArrayLen())
		case msgpcode.IsFixedMap(code), code == msgpcode.Map16, code == msgpcode.Map32:
			n += 2 * r.length(r.dec.DecodeMapLen())
		case msgpcode.IsString(code), msgpcode.IsBin(code):
			r.Bytes()
		case msgpcode.IsExt(code):
			r.Failf("an extension type")
		default:
			r.check(r.dec.Skip())
		}
	}
}

type source Reader

func (s *source) Read(p []byte) (int, error) {
	if s.pos == len(s.buf) {
		return 0, io.EOF
	}
	n := copy(p, s.buf[s.pos:])
	s.pos += n
	return n, nil
}

func (s *source) ReadByte() (byte, error) {
	if s.pos == len(s.buf) {
		return 0, io.EOF
	}
	s.pos++
	return s.buf[s.pos-1], nil
}

func (s *source) UnreadByte() error {
	s.pos--
	return nil
}
