package bulk

import (
	"bytes"
	"encoding/base64"
	"regexp"
	"unicode"
	"unicode/utf8"
)

// encoder turns rows into the lines of one format.
type encoder struct {
	format Format
	// spreadsheet keeps a spreadsheet from taking any cell of a CSV file for a
	// formula, a number or a date.
	spreadsheet bool
}

func (e encoder) header() (out []byte) {
	if e.format == JSONL {
		return out
	}
	if e.spreadsheet { // without the mark, Excel assumes a legacy code page
		out = append(out, byteOrderMark...)
	}
	var c cells
	for f := range c {
		c[f] = []byte(fieldNames[f])
	}
	return e.appendCSV(out, &c)
}

func (e encoder) appendRow(out []byte, r *row) []byte {
	var c cells
	e.place(&c, r.key, fieldKey, fieldKeyBase64)
	e.place(&c, r.value, fieldValue, fieldValueBase64)
	if !r.deadline.IsZero() {
		c[fieldExpiresAt] = AppendDeadline(nil, r.deadline)
	}
	if e.format == JSONL {
		return appendJSON(out, &c)
	}
	return e.appendCSV(out, &c)
}

// unsafeInSpreadsheet matches what a guard at the start of a cell does not protect:
// a CR, which spreadsheets rewrite, and a formula at a place where a spreadsheet
// that expects another delimiter would start a new cell.
var unsafeInSpreadsheet = regexp.MustCompile(`\r|[;\t\n][\s"]*[-+=@]`)

func (e encoder) place(c *cells, data []byte, plain, encoded field) {
	switch {
	case len(data) == 0:
		c[plain] = []byte{}
	case isText(data) && (!e.spreadsheet || !unsafeInSpreadsheet.Match(data)):
		c[plain] = data
	default:
		c[encoded] = base64.StdEncoding.AppendEncode(nil, data)
	}
}

// isText reports whether data can pass through editors and terminals unharmed and
// harmless. U+FFFD cannot, as an import takes it for damage once a file is re-encoded.
func isText(data []byte) bool {
	for i := 0; i < len(data); {
		if c := data[i]; c >= ' ' && c <= '~' || c == '\t' || c == '\n' || c == '\r' {
			i++
			continue
		}
		char, size := utf8.DecodeRune(data[i:])
		if i += size; char == utf8.RuneError || unicode.IsControl(char) {
			return false
		}
	}
	return true
}

func (e encoder) appendCSV(out []byte, c *cells) []byte {
	for f, cell := range c[:fieldTTL] {
		if f > 0 {
			out = append(out, ',')
		}
		if len(cell) == 0 {
			continue
		}
		if !e.spreadsheet && !needsQuotes(cell) {
			out = append(out, cell...)
			continue
		}
		if out = append(out, '"'); e.spreadsheet {
			out = append(out, guard...)
		}
		for part := range bytes.SplitAfterSeq(cell, []byte(`"`)) {
			if out = append(out, part...); bytes.HasSuffix(part, []byte(`"`)) {
				out = append(out, '"')
			}
		}
		out = append(out, '"')
	}
	return append(out, '\n')
}

func needsQuotes(cell []byte) bool {
	return bytes.ContainsAny(cell, "\",;\t\r\n") || cell[0] == '#' || len(bytes.TrimFunc(cell, isPadding)) < len(cell)
}

var jsonEscapeOf = [256]byte{'"': '"', '\\': '\\', '\t': 't', '\n': 'n', '\r': 'r'}

// appendJSON needs cells that are text, which leaves few characters to escape.
func appendJSON(out []byte, c *cells) []byte {
	opening := byte('{')
	for _, f := range []field{fieldKey, fieldKeyBase64, fieldValue, fieldValueBase64, fieldExpiresAt} {
		if c[f] == nil {
			continue
		}
		out = append(append(append(out, opening, '"'), fieldNames[f]...), `":"`...)
		for _, b := range c[f] {
			if escape := jsonEscapeOf[b]; escape != 0 {
				out, b = append(out, '\\'), escape
			}
			out = append(out, b)
		}
		out, opening = append(out, '"'), ','
	}
	return append(out, "}\n"...)
}
