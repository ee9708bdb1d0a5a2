package bulk

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
)

// csvReader reads the rows below a CSV header.
type csvReader struct {
	text *text
	*splitter
	*layout
	// doubtSpaces: the header has spaces round its names, so those in a row may
	// be layout as well as data.
	doubtSpaces bool
	// rowSpacing is that of all the rows so far.
	headerSpacing, rowSpacing spacing
	// headerUntil is the last line on which a copy of the header is not a row.
	headerUntil int
	titleLines  int
}

func newCSVReader(t *text, d *Dialect, at start) (*csvReader, error) {
	r := &csvReader{text: t, splitter: newSplitter(at.delimiter, true)}
	if at.titled {
		r.titleLines = at.line - t.line
	}
	err := t.skipLines(at.line - t.line)
	if err != nil {
		return nil, err
	}
	if len(d.Columns) > 0 {
		if d.SkipLines == 0 {
			r.headerUntil = at.line
		}
		r.layout, err = d.layout()
		r.ignored, r.trim = nil, d.Spaces == trimSpaces
		return r, err
	}
	if err := r.read(t); err != nil {
		return nil, err
	}
	switch r.layout = layoutOf(r.fields); {
	case r.repeated != "":
		return nil, finalErrorf(at.line, `the header has two columns named %s; rename one, or name them all in order with --columns, using "-" for those to ignore, and add --skip-lines %d`, r.repeated, at.line)
	case !r.complete(): // only its start was in view
		return nil, finalErrorf(at.line, "the header ends too far into the file; remove what is above it")
	}
	r.headerUntil, r.doubtSpaces = math.MaxInt, r.spacing&^tight != 0 && d.Spaces == ""
	r.headerSpacing = r.spacing
	r.trim = r.doubtSpaces || d.Spaces == trimSpaces
	return r, r.checkText(t.charset)
}

func (r *csvReader) next(c *cells) (line int, err error) {
	for more := true; more; more = r.blank {
		if err := r.read(r.text); err != nil {
			return 0, err
		}
	}
	if err := r.checkText(r.text.charset); err != nil {
		return 0, err
	}
	// One space after every delimiter of the file is part of the delimiter.
	if r.rowSpacing |= r.spacing; r.doubtSpaces && r.rowSpacing&^tight != 0 && r.headerSpacing|r.rowSpacing != spaced {
		return 0, finalErrorf(r.line, "the header and the rows have uneven spaces round their fields; drop them with --spaces trim, or store them with --spaces keep")
	}
	if err := r.checkShape(); err != nil {
		return 0, &lineError{line: r.line, err: err}
	}
	for f, column := range r.columns {
		if c[f] = nil; column >= 0 && column < len(r.fields) {
			c[f] = r.fields[column]
		}
		if r.guarded {
			c[f] = bytes.TrimPrefix(c[f], []byte(guard))
		}
	}
	return r.line, nil
}

func (r *csvReader) checkShape() error {
	switch count := len(r.fields); {
	case r.line <= r.headerUntil && r.isHeader(r.fields):
		return errors.New("it is a second header; remove it, or use --columns with --skip-lines to say where the rows start and read all that follows as rows")
	case count > r.width && slices.ContainsFunc(r.fields[r.width:], func(field []byte) bool { return !isBlank(field) }):
		return fmt.Errorf("it has %d fields for %d columns; put quotes round a value that contains %q", count, r.width, r.delimiter)
	case count <= max(r.keyColumn(), r.valueColumn()):
		return fmt.Errorf("it has %d of the %d columns, and starts with %.40q; every row needs a key and a value, separated by %q", count, r.width, r.fields[0], r.delimiter)
	case count < r.width && !r.terminated:
		return fmt.Errorf("the file ends after %d of the row's %d columns; check that the file is whole, and if it is, end the line", count, r.width)
	}
	return nil
}

func (r *csvReader) passedOver() (titleLines int, names []string) {
	return r.titleLines, r.ignored[:min(len(r.ignored), maxIgnoredNames)]
}
