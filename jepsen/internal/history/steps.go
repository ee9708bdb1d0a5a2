package history

import (
	"errors"
	"fmt"
	"strconv"
)

// stepParser parses the "value" of an operation. Lists are most of a file, and
// encoding/json would allocate for each of their elements. The text is known
// to be valid JSON, so only its shape is checked and commas count as space.
type stepParser struct {
	rest     []byte
	ops      []Op
	elements []int64
}

// parse returns steps that are valid until the next call.
func (p *stepParser) parse(text []byte) ([]Op, error) {
	p.rest, p.ops, p.elements = text, p.ops[:0], p.elements[:0]
	if !p.accept("[") {
		return nil, errors.New(`"value" is missing or not a list of steps`)
	}
	for !p.accept("]") {
		op, err := p.step()
		if err != nil {
			return nil, fmt.Errorf(`step %d of "value": %w`, len(p.ops)+1, err)
		}
		p.ops = append(p.ops, op)
	}
	return p.ops, nil
}

var errStepShape = errors.New(`want ["append", key, element] or ["r", key, list]`)

func (p *stepParser) step() (op Op, err error) {
	if !p.accept("[") {
		return op, errStepShape
	}
	if p.accept(`"append"`) {
		op.Kind = KindAppend
	} else if !p.accept(`"r"`) {
		return op, errStepShape
	}
	if op.Key, err = p.integer("key"); err != nil {
		return op, err
	}
	if op.Kind == KindAppend {
		op.Element, err = p.integer("element")
	} else {
		op.List, err = p.list()
	}
	if err == nil && !p.accept("]") {
		err = errStepShape
	}
	return op, err
}

func (p *stepParser) list() ([]int64, error) {
	if p.accept("null") {
		return nil, nil
	}
	if !p.accept("[") {
		return nil, errors.New("the result of a read must be a list or null")
	}
	start := len(p.elements)
	for !p.accept("]") {
		element, err := p.integer("element")
		if err != nil {
			return nil, err
		}
		p.elements = append(p.elements, element)
	}
	return p.elements[start:], nil
}

func (p *stepParser) integer(what string) (int64, error) {
	p.skipSpace()
	end := 0
	for end < len(p.rest) && p.rest[end] != ']' && !isSpace(p.rest[end]) {
		end++
	}
	n, err := strconv.ParseInt(string(p.rest[:end]), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s must be a 64-bit integer; found %#.24q", what, p.rest[:end])
	}
	p.rest = p.rest[end:]
	return n, nil
}

// accept consumes token if it comes next.
func (p *stepParser) accept(token string) bool {
	p.skipSpace()
	if len(p.rest) < len(token) || string(p.rest[:len(token)]) != token {
		return false
	}
	p.rest = p.rest[len(token):]
	return true
}

func (p *stepParser) skipSpace() {
	for len(p.rest) > 0 && isSpace(p.rest[0]) {
		p.rest = p.rest[1:]
	}
}

func isSpace(c byte) bool {
	return c == ',' || c == ' ' || c == '\n' || c == '\t' || c == '\r'
}
