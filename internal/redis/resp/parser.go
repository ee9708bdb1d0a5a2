// Package resp reads and writes the Redis protocol, in its versions 2 and 3.
//
// Invariant: no length in the input makes the parser allocate or wait for more than
// its limits. It is refused as soon as it has been read.
package resp

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	maxInlineBytes = 64 * units.KiB
	// maxHeaderBytes holds a type, any 64-bit number and a line's end.
	maxHeaderBytes = 24
)

// Limits bound one command.
type Limits struct{ Args, ArgBytes, Bytes int }

// ProtocolError is input after which the next command cannot be found.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// Parser finds commands in a buffer that is still being filled. It looks at each byte once.
type Parser struct {
	Limits Limits

	// Of the command in progress: how many arguments it has, where those that have
	// arrived are, and how far it has been read.
	count int
	spans []span
	at    int

	args [][]byte
}

type span struct{ start, end int32 }

// Parse returns the command that input starts with, and its size. With a size of 0 it
// needs more: call it again with the same bytes and what follows them. A blank command
// has no arguments. They point into input, and are valid until Release.
func (p *Parser) Parse(input []byte) (args [][]byte, size int, err error) {
	if len(input) == 0 {
		return nil, 0, nil
	}
	if input[0] != '*' {
		return p.inline(input)
	}
	if p.at == 0 {
		count, next, err := header(input, 0, "multibulk")
		if next == 0 {
			return nil, 0, err
		}
		if count > int64(p.Limits.Args) {
			return nil, 0, ProtocolError(fmt.Sprintf("invalid multibulk length: %d arguments; the limit is %d", count, p.Limits.Args))
		}
		p.count, p.at = int(max(count, 0)), next
	}
	for len(p.spans) < p.count {
		if whole, err := p.argument(input); !whole {
			return nil, 0, err
		}
	}
	first := len(p.args)
	for _, s := range p.spans {
		p.args = append(p.args, input[s.start:s.end:s.end])
	}
	size, p.at, p.spans = p.at, 0, p.spans[:0]
	return p.args[first:], size, nil
}

func (p *Parser) argument(input []byte) (whole bool, err error) {
	if p.at == len(input) {
		return false, nil
	}
	if input[p.at] != '$' {
		return false, ProtocolError(fmt.Sprintf("expected '$', got %q", rune(input[p.at])))
	}
	length, start, err := header(input, p.at, "bulk")
	switch {
	case start == 0:
		return false, err
	case length < 0:
		return false, ProtocolError("invalid bulk length")
	case length > int64(p.Limits.ArgBytes):
		return false, ProtocolError(fmt.Sprintf("invalid bulk length: an argument of %d bytes; the limit is %v", length, units.Bytes(p.Limits.ArgBytes)))
	}
	end := start + int(length)
	switch {
	case end+2 > p.Limits.Bytes:
		return false, ProtocolError(fmt.Sprintf("the command is over the limit of %v", units.Bytes(p.Limits.Bytes)))
	case end+2 > len(input):
		return false, nil
	case input[end] != '\r' || input[end+1] != '\n':
		return false, ProtocolError("an argument is longer than its length says")
	}
	p.spans, p.at = append(p.spans, span{int32(start), int32(end)}), end+2
	return true, nil
}

// header reads the number on the line at an offset, and returns where the next line
// starts, or 0.
func header(input []byte, at int, what string) (n int64, next int, err error) {
	line := input[at:min(len(input), at+maxHeaderBytes)]
	end := bytes.IndexByte(line, '\n')
	if end < 0 && len(line) < maxHeaderBytes {
		return 0, 0, nil
	}
	if end > 1 && line[end-1] == '\r' {
		if n, ok := Integer(line[1 : end-1]); ok {
			return n, at + end + 1, nil
		}
	}
	return 0, 0, ProtocolError("invalid " + what + " length")
}

// Release ends the life of the arguments returned so far.
func (p *Parser) Release() {
	const keep = 1024
	clear(p.args)
	if p.args = p.args[:0]; cap(p.args) > keep {
		p.args = nil
	}
	if len(p.spans) == 0 && cap(p.spans) > keep {
		p.spans = nil
	}
}

// Integer reads a number as Redis does: 64 bits, with no plus sign, space or leading zero.
func Integer(text []byte) (n int64, ok bool) {
	digits := bytes.TrimPrefix(text, []byte("-"))
	if len(digits) == 0 || len(digits) > 19 || digits[0] < '1' && string(text) != "0" {
		return 0, false
	}
	n, err := strconv.ParseInt(string(text), 10, 64)
	return n, err == nil
}
