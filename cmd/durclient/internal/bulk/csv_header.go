package bulk

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
)

const (
	// maxTitleLines is how many lines may come before the header.
	maxTitleLines = 100
	// guard starts every cell of a spreadsheet-safe file, those of the header
	// too. That tells an import to take it off; and a spreadsheet that drops
	// it drops it from the header as well.
	guard = "'"
)

// layout is where a CSV file has its fields.
type layout struct {
	columns  [fieldCount]int // -1 if absent
	width    int             // up to the last column that has a name
	guarded  bool
	ignored  []string
	repeated string // a field that has two columns
}

func layoutOf(names [][]byte) *layout {
	l := new(layout)
	for f := range l.columns {
		l.columns[f] = -1
	}
	for i, name := range names {
		if isBlank(name) {
			continue
		}
		l.width = i + 1
		bare, guarded := bytes.CutPrefix(bytes.TrimLeftFunc(name, isPadding), []byte(guard))
		switch f, known := fieldNamed(bare); {
		case !known:
			l.ignored = append(l.ignored, string(name))
		case l.columns[f] >= 0:
			l.repeated = fieldNames[f]
		default:
			l.columns[f], l.guarded = i, l.guarded || guarded
		}
	}
	return l
}

func (l *layout) keyColumn() int   { return l.either(fieldKey, fieldKeyBase64) }
func (l *layout) valueColumn() int { return l.either(fieldValue, fieldValueBase64) }
func (l *layout) complete() bool   { return l.keyColumn() >= 0 && l.valueColumn() >= 0 }

func (l *layout) either(first, second field) int {
	if l.columns[first] >= 0 {
		return l.columns[first]
	}
	return l.columns[second]
}

// isHeader reports whether fields name the columns of l.
func (l *layout) isHeader(fields [][]byte) bool {
	if l.valueColumn() >= len(fields) {
		return false
	}
	// Nearly every row fails the first test, which is cheap.
	name := bytes.TrimLeft(bytes.TrimSpace(fields[l.valueColumn()]), byteOrderMark+guard)
	return (bytes.EqualFold(name, []byte(fieldNames[fieldValue])) || bytes.EqualFold(name, []byte(fieldNames[fieldValueBase64]))) &&
		layoutOf(fields).columns == l.columns
}

// resemblesRow reports whether the line that fields came from could be data.
// A space after the delimiter is the mark of a sentence.
func (l *layout) resemblesRow(fields [][]byte) bool {
	return len(fields) == l.width && !bytes.HasPrefix(fields[0], []byte("#")) && !slices.ContainsFunc([]int{l.keyColumn(), l.valueColumn()}, func(i int) bool {
		return len(fields[i]) == 0 || fields[i][0] == ' '
	})
}

// sepLine is how a file tells Excel its delimiter. Excel may pad it on saving.
var sepLine = regexp.MustCompile(`^(?i:"?sep=)([^"])"?[,;\t ]*$`)

// start is where the table of a CSV file begins: at its header, if it has one.
type start struct {
	line      int
	delimiter byte
	titled    bool // there is text above it
}

var errNoHeader = errors.New("no header")

// findStart looks ahead in t, and consumes nothing.
func findStart(t *text, d *Dialect) (start, error) {
	delimiters, err := d.delimiters()
	if err != nil {
		return start{}, err
	}
	var first, above *text // the first line of text, and the one just before
	for ahead := t.lookahead(); ahead.line-t.line <= maxTitleLines && !ahead.ended(); {
		here := *ahead
		line, err := ahead.readLine(nil)
		if err != nil {
			return start{}, err
		}
		if sep := sepLine.FindSubmatch(line); sep != nil && canDelimit(sep[1][0]) {
			if d.Delimiter == "" {
				delimiters = sep[1]
			}
			line = nil
		}
		if isBlank(bytes.Trim(line, string(delimiters))) {
			above = nil
			continue
		}
		if len(d.Columns) > 0 {
			return startOfRows(here, delimiters, len(d.Columns))
		}
		fitting := fitting(here, delimiters, func(fields [][]byte) bool { return layoutOf(fields).complete() })
		switch {
		case len(fitting) > 1:
			return start{}, ambiguousDelimiter(here.line, fitting)
		case len(fitting) == 1:
			return start{here.line, fitting[0], first != nil}, checkTitle(above, here, fitting[0])
		case first == nil:
			first = &here
		}
		above = &here
	}
	if first == nil {
		return start{}, finalErrorf(t.line, "there is no header and no row here or in the next %d lines", maxTitleLines)
	}
	return start{}, noHeader(*first, delimiters)
}

// split returns the first record of t, or nil if it is malformed.
func split(t text, delimiter byte, trim bool) [][]byte {
	if s := newSplitter(delimiter, trim); s.read(&t) == nil {
		return s.fields
	}
	return nil
}

// fitting returns the delimiters with which the first record of t fits.
func fitting(t text, delimiters []byte, fits func(fields [][]byte) bool) []byte {
	return slices.DeleteFunc(slices.Clone(delimiters), func(d byte) bool { return !fits(split(t, d, true)) })
}

// startOfRows finds the delimiter of a file without a header from its first row.
func startOfRows(t text, delimiters []byte, width int) (start, error) {
	if len(delimiters) > 1 {
		delimiters = fitting(t, delimiters, func(fields [][]byte) bool { return len(fields) >= width })
	}
	switch len(delimiters) {
	case 0:
		return start{}, finalErrorf(t.line, "no comma, semicolon, tab or bar splits it into the %d columns of --columns; name the delimiter with --delimiter, or pass over a title with --skip-lines", width)
	case 1:
		return start{line: t.line, delimiter: delimiters[0]}, nil
	}
	return start{}, ambiguousDelimiter(t.line, delimiters)
}

func ambiguousDelimiter(line int, delimiters []byte) error {
	return finalErrorf(line, "the delimiter could be %q or %q; choose one with --delimiter", delimiters[0], delimiters[1])
}

// checkTitle keeps rows from being dropped as a title, as they would be in a file
// that was sorted along with its header.
func checkTitle(above *text, header text, delimiter byte) error {
	if above == nil || !layoutOf(split(header, delimiter, true)).resemblesRow(split(*above, delimiter, false)) {
		return nil
	}
	return finalErrorf(above.line, "this could be a row or a title, and the header comes after it; move the header to the top, or pass over the title with --skip-lines %d", above.line)
}

func noHeader(first text, delimiters []byte) error {
	number, whole := first.line, first
	line, err := whole.readLine(nil)
	if err != nil {
		return err
	}
	if err := first.charset.check(line); err != nil {
		return &lineError{line: number, err: err, final: true}
	}
	for _, delimiter := range delimiters {
		if l := layoutOf(split(first, delimiter, true)); l.keyColumn() >= 0 || l.valueColumn() >= 0 {
			missing := fieldValue
			if l.keyColumn() < 0 {
				missing = fieldKey
			}
			return finalErrorf(number, "the header %.60q has no %s column; rename or add one, or name the columns in order with --columns and add --skip-lines %d", line, fieldNames[missing], number)
		}
	}
	advice := "add one, or name the columns in order with --columns key,value, and add --skip-lines 1 if the first line is a header with other names"
	if len(fitting(first, delimiters, func(fields [][]byte) bool { return len(fields) > 1 })) == 0 {
		advice = fmt.Sprintf("name the delimiter with --delimiter if it is none of %q, or else %s", delimiters, advice)
	}
	return &lineError{line: number, final: true, err: fmt.Errorf("%w names a key and a value column; the file starts with %.60q; %s", errNoHeader, line, advice)}
}
