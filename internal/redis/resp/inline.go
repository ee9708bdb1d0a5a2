package resp

import (
	"bytes"
	"strconv"
	"strings"
)

const (
	spaces         = " \t\r\n\v\f"
	errUnbalanced  = ProtocolError("unbalanced quotes in request")
	errInlineLimit = ProtocolError("too big inline request")
)

// inline reads a command as it is typed: words on a line, with quotes.
func (p *Parser) inline(input []byte) (args [][]byte, size int, err error) {
	limit := min(maxInlineBytes, p.Limits.Bytes)
	p.at = min(p.at, limit) // the limits may have shrunk since the last call
	end := bytes.IndexByte(input[p.at:min(len(input), limit)], '\n')
	if end < 0 && len(input) >= limit {
		return nil, 0, errInlineLimit
	}
	if end < 0 {
		p.at = len(input)
		return nil, 0, nil
	}
	size, p.at = p.at+end+1, 0
	for line := bytes.TrimLeft(input[:size], spaces); len(line) > 0; line = bytes.TrimLeft(line, spaces) {
		var arg []byte
		if arg, line, err = word(line); err != nil {
			return nil, 0, err
		}
		if args = append(args, arg); len(args) > p.Limits.Args || len(arg) > p.Limits.ArgBytes {
			return nil, 0, errInlineLimit
		}
	}
	return args, size, nil
}

// word takes the first word off a line, which ends in a line feed.
func word(line []byte) (arg, rest []byte, err error) {
	end := bytes.IndexAny(line, spaces+`"'`)
	arg, quote := bytes.Clone(line[:end]), line[end]
	if quote != '"' && quote != '\'' {
		return arg, line[end:], nil
	}
	for rest = line[end+1:]; len(rest) > 1; {
		switch b, size := unescape(rest, quote); {
		case rest[0] != quote:
			arg, rest = append(arg, b), rest[size:]
		case strings.IndexByte(spaces, rest[1]) < 0:
			return nil, nil, errUnbalanced
		default:
			return arg, rest[1:], nil
		}
	}
	return nil, nil, errUnbalanced
}

// unescape returns the byte that quoted text, of two bytes or more, starts with.
func unescape(text []byte, quote byte) (b byte, size int) {
	if text[0] != '\\' || quote == '\'' && text[1] != quote {
		return text[0], 1
	}
	if text[1] == 'x' && len(text) >= 4 {
		if n, err := strconv.ParseUint(string(text[2:4]), 16, 8); err == nil {
			return byte(n), 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
