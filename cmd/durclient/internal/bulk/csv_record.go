package bulk

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/units"
)

// maxColumns is that of a spreadsheet.
const maxColumns = 16384

// spacing is a set of the ways in which fields are set off.
type spacing uint8

const (
	tight  spacing = 1 << iota // a field comes right after a delimiter
	spaced                     // a field comes after a delimiter and one space
	padded                     // any other spaces
)

// record is one row of CSV, split into fields. encoding/csv will not do: it
// rewrites CRLF within quotes, takes no CR for a line end, and has no bounds.
type record struct {
	fields [][]byte // none is nil
	line   int
	// blank: there is nothing but delimiters and unquoted spaces.
	blank bool
	// spacing is what was trimmed from round the fields.
	spacing spacing
	// terminated: a line end came after it.
	terminated bool

	content []byte // of all the fields
	ends    []int
}

// splitter reads records.
type splitter struct {
	delimiter string
	trim      bool
	fieldEnds byteSet
	record
}

func newSplitter(delimiter byte, trim bool) *splitter {
	s := &splitter{delimiter: string(rune(delimiter)), trim: trim, fieldEnds: *lineEnds, record: record{content: []byte{}}}
	s.fieldEnds[delimiter] = true
	return s
}

// read replaces the record with the next one of t.
func (s *splitter) read(t *text) error {
	if t.ended() {
		return t.err
	}
	s.record = record{line: t.line, blank: true, fields: s.fields[:0], content: s.content[:0], ends: s.ends[:0]}
	for more := true; more; more = t.skip(s.delimiter) {
		if len(s.ends) == maxColumns {
			return finalErrorf(s.line, "the row has more than %d columns", maxColumns)
		}
		if err := s.readField(t); err != nil {
			return err
		}
		s.ends = append(s.ends, len(s.content))
	}
	if s.terminated = t.skipLineEnd(); !s.terminated && !t.ended() {
		return finalErrorf(s.line, `text follows the closing quote of a field, on line %d; write a quote within quotes twice, as in "5"" disk"`, t.line)
	}
	start := 0
	for _, end := range s.ends {
		s.fields, start = append(s.fields, s.content[start:end]), end
	}
	if s.terminated {
		return nil
	}
	return t.failure()
}

func (s *splitter) readField(t *text) error {
	start := len(s.content)
	if s.trim && len(s.ends) > 0 {
		s.skipGap(t)
	}
	if s.skipSpaces(t); t.skip(`"`) {
		return s.readQuoted(t)
	}
	if s.content = t.appendUntil(s.content, &s.fieldEnds, maxRowBytes); len(s.content) > maxRowBytes {
		return finalErrorf(s.line, "the row is longer than %v", units.Bytes(maxRowBytes))
	}
	if s.trim {
		if end := start + len(bytes.TrimRight(s.content[start:], " \t")); end < len(s.content) {
			s.content, s.spacing = s.content[:end], s.spacing|padded
		}
	}
	s.blank = s.blank && isBlank(s.content[start:])
	return nil
}

func (s *splitter) readQuoted(t *text) error {
	start := len(s.content)
	for {
		if s.content = t.appendUntil(s.content, quotes, maxRowBytes); len(s.content) > maxRowBytes {
			return finalErrorf(t.line, "a quote opens a field and is still open after %v; close it", units.Bytes(maxRowBytes))
		}
		if !t.skip(`"`) {
			if err := t.failure(); err != nil {
				return err
			}
			return finalErrorf(t.line, "a quote opens a field and is never closed; close it, or check that the file is whole")
		}
		if !t.skip(`"`) {
			break
		}
		s.content = append(s.content, '"')
	}
	t.line += countLineEnds(s.content[start:])
	s.blank = s.blank && len(s.content) == start
	s.skipSpaces(t)
	return nil
}

// skipGap consumes the one space that may follow a delimiter.
func (s *splitter) skipGap(t *text) {
	if s.delimiter != " " && t.skip(" ") {
		s.spacing |= spaced
	} else if next := t.peek(1); len(next) > 0 && !s.fieldEnds[next[0]] {
		s.spacing |= tight
	}
}

func (s *splitter) skipSpaces(t *text) {
	for s.trim && (s.delimiter != " " && t.skip(" ") || s.delimiter != "\t" && t.skip("\t")) {
		s.spacing |= padded
	}
}

// checkText checks each field alone, since two bad ones can join into good UTF-8.
func (r *record) checkText(set charset) error {
	for _, field := range r.fields {
		if err := set.check(field); err != nil {
			return &lineError{line: r.line, err: err, final: true}
		}
	}
	return nil
}
