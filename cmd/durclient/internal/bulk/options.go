package bulk

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"
)

// Format is a file format. The zero value is none in particular.
type Format string

// The formats, by the names that users type.
const (
	CSV   Format = "csv"
	JSONL Format = "jsonl"
)

// FormatOf returns the format that a file's name suggests, if any.
func FormatOf(name string) Format {
	switch strings.ToLower(filepath.Ext(name)) {
	case ".csv":
		return CSV
	case ".jsonl", ".ndjson", ".json":
		return JSONL
	}
	return ""
}

// Set parses a flag.
func (f *Format) Set(name string) error {
	if *f = FormatOf("." + name); *f == "" {
		return fmt.Errorf("the formats are %s and %s", CSV, JSONL)
	}
	return nil
}

func (f Format) String() string { return string(f) }

// Type names the flag's value in help text.
func (*Format) Type() string { return "csv|jsonl" }

// Dialect says how to read a file. What is left zero is found out from the file,
// if the file leaves no doubt.
type Dialect struct {
	Format Format
	// Encoding is a name such as windows-1252, or "binary" for the bytes as they
	// are. A byte-order mark overrides it.
	Encoding string
	// SkipLines is how many lines at the top to leave unread.
	SkipLines int
	// Zone is the time zone of an expires_at that has none.
	Zone *time.Location

	// The rest applies to CSV, and implies it.

	// Delimiter is one character, or "tab".
	Delimiter string
	// Columns names the columns of a file without a header; "-" is one to ignore.
	Columns []string
	// Spaces is "keep" or "trim": what to do with spaces round a field.
	Spaces string
}

const (
	keepSpaces = "keep"
	trimSpaces = "trim"
)

func (d *Dialect) impliesCSV() bool { return d.Delimiter != "" || len(d.Columns) > 0 || d.Spaces != "" }

// check finds the faults that do not depend on the file.
func (d *Dialect) check() error {
	switch {
	case d.SkipLines < 0:
		return fmt.Errorf("--skip-lines is %d; it must not be negative", d.SkipLines)
	case d.Spaces != "" && d.Spaces != keepSpaces && d.Spaces != trimSpaces:
		return fmt.Errorf("--spaces is %q; it must be %s or %s", d.Spaces, keepSpaces, trimSpaces)
	case d.Format == JSONL && d.impliesCSV():
		return fmt.Errorf("--delimiter, --columns and --spaces apply to CSV, not to --format %s", JSONL)
	}
	if _, err := d.delimiters(); err != nil {
		return err
	}
	if _, err := charsetNamed(d.Encoding); err != nil || len(d.Columns) == 0 {
		return err
	}
	_, err := d.layout()
	return err
}

// delimiters returns those that the file may have.
func (d *Dialect) delimiters() ([]byte, error) {
	switch {
	case d.Delimiter == "":
		return []byte(",;\t|"), nil
	case d.Delimiter == `\t`, strings.EqualFold(d.Delimiter, "tab"):
		return []byte{'\t'}, nil
	case len(d.Delimiter) == 1 && canDelimit(d.Delimiter[0]):
		return []byte(d.Delimiter), nil
	}
	return nil, fmt.Errorf(`--delimiter is %q; it must be "tab" or one ASCII character other than a quote or a line break`, d.Delimiter)
}

func canDelimit(c byte) bool { return c < 0x80 && c != '"' && c != '\r' && c != '\n' }

// layout is the meaning of Columns.
func (d *Dialect) layout() (*layout, error) {
	names := make([][]byte, len(d.Columns))
	for i, name := range d.Columns {
		names[i] = []byte(name)
		if _, known := fieldNamed(names[i]); !known && name != "-" {
			return nil, fmt.Errorf(`--columns has %q; the names are %s, and "-" for a column to ignore`, name, strings.Join(fieldNames[:], ", "))
		}
	}
	l := layoutOf(names)
	if !l.complete() || l.repeated != "" {
		return nil, fmt.Errorf("--columns is %q; it must name key and value, and nothing twice", strings.Join(d.Columns, ","))
	}
	return l, nil
}
