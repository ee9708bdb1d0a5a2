package bulk

import (
	"bytes"
	"errors"
	"io"

	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// headBytes is how far ahead a text can look, and so how far into a file
	// the header may be.
	headBytes = 256 * units.KiB
	// maxRowBytes leaves room for the largest value with every character escaped.
	maxRowBytes = 16 * units.MiB
)

// text is buffered input that counts lines. A line ends with LF, CRLF or CR.
type text struct {
	in      io.Reader
	charset charset
	store   []byte
	unread  []byte // part of store
	err     error  // why there is nothing after unread
	line    int    // of the first unread byte
}

func newText(in io.Reader) *text { return &text{in: in, store: make([]byte, headBytes), line: 1} }

// lookahead returns a text of what is in the buffer. It is valid until t is read.
func (t *text) lookahead() *text {
	return &text{charset: t.charset, unread: t.peek(headBytes), err: io.EOF, line: t.line}
}

// peek returns the buffered bytes, which are at least n unless the input ends.
func (t *text) peek(n int) []byte {
	if len(t.unread) < n && t.err == nil {
		filled := copy(t.store, t.unread)
		for filled < n && t.err == nil {
			var more int
			more, t.err = t.in.Read(t.store[filled:])
			filled += more
		}
		t.unread = t.store[:filled]
	}
	return t.unread
}

// failure returns the error that cut the input short, once reading has got there.
func (t *text) failure() error {
	if len(t.unread) > 0 || errors.Is(t.err, io.EOF) {
		return nil
	}
	return t.err
}

func (t *text) ended() bool { return len(t.peek(1)) == 0 }

func (t *text) Read(p []byte) (int, error) {
	if t.ended() {
		return 0, t.err
	}
	n := copy(p, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

// skip consumes prefix if it comes next.
func (t *text) skip(prefix string) bool {
	next := t.peek(len(prefix))
	found := len(next) >= len(prefix) && string(next[:len(prefix)]) == prefix
	if found {
		t.unread = next[len(prefix):]
	}
	return found
}

// skipLineEnd consumes a line end if one comes next.
func (t *text) skipLineEnd() bool {
	found := t.skip("\n") || t.skip("\r\n") || t.skip("\r")
	if found {
		t.line++
	}
	return found
}

// byteSet is the bytes at which a run of text stops.
type byteSet [256]bool

var (
	lineEnds = &byteSet{'\r': true, '\n': true}
	quotes   = &byteSet{'"': true}
)

// appendUntil consumes up to the next byte in stop, or the end. It gives up once
// out is longer than limit.
func (t *text) appendUntil(out []byte, stop *byteSet, limit int) []byte {
	for len(out) <= limit && !t.ended() {
		n := len(t.unread)
		for i, c := range t.unread {
			if stop[c] {
				n = i
				break
			}
		}
		if len(out)+n > cap(out) { // doubling leaves less garbage than append does
			out = append(make([]byte, 0, min(2*(len(out)+n), limit+headBytes)), out...)
		}
		if out, t.unread = append(out, t.unread[:n]...), t.unread[n:]; len(t.unread) > 0 {
			break
		}
	}
	return out
}

// readLine reads the next line into buf, without its end.
func (t *text) readLine(buf []byte) ([]byte, error) {
	if t.ended() {
		return nil, t.err
	}
	if buf = t.appendUntil(buf[:0], lineEnds, maxRowBytes); len(buf) > maxRowBytes {
		return nil, finalErrorf(t.line, "the line is longer than %v; put each row on a line of its own", units.Bytes(maxRowBytes))
	}
	if !t.skipLineEnd() {
		return buf, t.failure()
	}
	return buf, nil
}

// skipLines consumes n lines, or as many as there are.
func (t *text) skipLines(n int) (err error) {
	for buf := []byte(nil); n > 0 && err == nil && !t.ended(); n-- {
		buf, err = t.readLine(buf)
	}
	return err
}

func countLineEnds(text []byte) int {
	return bytes.Count(text, []byte("\n")) + bytes.Count(text, []byte("\r")) - bytes.Count(text, []byte("\r\n"))
}
