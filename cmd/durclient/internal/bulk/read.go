package bulk

import (
	"bytes"
	"errors"
	"io"
	"time"
)

// How much is remembered about the columns that an import does not use.
const (
	maxIgnoredNames     = 10
	maxIgnoredNameBytes = 64
)

// cellReader is one of the formats.
type cellReader interface {
	// next reads a row. It returns io.EOF after the last, and a *lineError for a
	// fault in the file.
	next(*cells) (line int, err error)
	// passedOver describes what has been read and not used.
	passedOver() (titleLines int, names []string)
}

// reader reads the rows of a file.
type reader struct {
	cellReader
	format Format
	zone   *time.Location
	cells  cells
}

var errEmpty = errors.New("the file is empty; if it is JSON Lines without rows, say so with --format jsonl")

// newReader goes by the content of a file. What its name suggests counts only if
// it has none.
func newReader(in io.Reader, d *Dialect, suggested Format) (*reader, error) {
	t, err := decode(in, d.Encoding)
	if err != nil {
		return nil, err
	}
	if err := t.skipLines(d.SkipLines); err != nil {
		return nil, err
	}
	head := t.peek(headBytes)
	if t.err != nil && !errors.Is(t.err, io.EOF) {
		return nil, t.err
	}
	jsonl := &reader{cellReader: &jsonlReader{text: t}, format: JSONL, zone: d.Zone}
	undecided := d.Format == "" && !d.impliesCSV()
	content := bytes.TrimLeftFunc(head, isPadding)
	switch {
	case d.Format == JSONL, undecided && (bytes.HasPrefix(content, []byte("{")) || len(content) == 0 && suggested == JSONL):
		return jsonl, nil
	case len(content) == 0 && t.err != nil:
		return nil, errEmpty
	}
	at, err := findStart(t, d)
	if undecided && errors.Is(err, errNoHeader) && (startsArray(content) || bytes.Contains(content, []byte("\n{"))) {
		return jsonl, nil // which has the better account of what is wrong
	}
	if err != nil {
		return nil, err
	}
	csv, err := newCSVReader(t, d, at)
	if err != nil {
		return nil, err
	}
	return &reader{cellReader: csv, format: CSV, zone: d.Zone}, nil
}

// read returns the next row. Reading may go on after a *lineError that is not final.
func (r *reader) read() (row, error) {
	line, err := r.next(&r.cells)
	if err != nil {
		return row{}, err
	}
	found, err := r.cells.row(r.zone)
	if err != nil {
		return row{}, &lineError{line: line, err: err}
	}
	found.line = line
	return found, nil
}
