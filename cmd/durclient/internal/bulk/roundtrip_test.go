package bulk

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
)

var encoders = []encoder{{format: CSV}, {format: CSV, spreadsheet: true}, {format: JSONL}}

var awkwardPieces = []string{
	"\r", "\n", "\r\n", `"`, `\`, ",", ";", "\t", "|", " ", "'", "=", "+", "-", "@", "#", "{", "\x00", "\x1a", "\x1b", "\xff", "\xc3",
	byteOrderMark, "\ufffd", "\u2028", "\u00a0", "é", "😀", "007", "key", "value", "sep=;", "key,value", "null",
}

func awkwardBytes(minPieces int) *rapid.Generator[[]byte] {
	pieces := rapid.SliceOfN(rapid.SampledFrom(awkwardPieces), minPieces, 5)
	return rapid.OneOf(rapid.SliceOfN(rapid.Byte(), minPieces, 20), rapid.Map(pieces, func(p []string) []byte { return []byte(strings.Join(p, "")) }))
}

var awkwardRows = rapid.SliceOf(rapid.Custom(func(t *rapid.T) row {
	r := row{key: awkwardBytes(1).Draw(t, "key"), value: awkwardBytes(0).Draw(t, "value")}
	if rapid.Bool().Draw(t, "expires") {
		r.deadline = time.Unix(0, rapid.Int64Range(1e9, 3e18).Draw(t, "deadline"))
	}
	return r
}))

func encodeAll(e encoder, rows []row) (file []byte, want []string) {
	file = e.header()
	for _, r := range rows {
		file, want = e.appendRow(file, &r), append(want, r.String())
	}
	return file, want
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rows := awkwardRows.Draw(t, "rows")
		for _, e := range encoders {
			file, want := encodeAll(e, rows)
			if len(file) == 0 {
				continue
			}
			for _, saved := range []string{string(file), encoded(utf16LE.encoding, byteOrderMark+string(file))} {
				if got, err := readAll(strings.NewReader(saved), Dialect{}); err != nil || !slices.Equal(got, want) {
					t.Fatalf("%+v wrote %q\nread %s, error %v\nwant %s", e, saved, got, err, want)
				}
			}
		}
	})
}

func TestLargestRowsRoundTrip(t *testing.T) {
	for _, filler := range []string{`"`, "\xff"} {
		big := row{key: bytes.Repeat([]byte(filler), kv.MaxKeyBytes), value: bytes.Repeat([]byte(filler), kv.MaxValueBytes)}
		for _, e := range []encoder{{format: CSV}, {format: JSONL}} {
			r, err := newReader(bytes.NewReader(e.appendRow(e.header(), &big)), new(Dialect), "")
			if err != nil {
				t.Fatal(err)
			}
			if got, err := r.read(); err != nil || !bytes.Equal(got.key, big.key) || !bytes.Equal(got.value, big.value) {
				t.Errorf("%+v with %q: %d bytes, error %v", e, filler, len(got.value), err)
			}
		}
	}
}

func TestOtherProgramsReadExports(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, r := range awkwardRows.Draw(t, "rows") {
			var object struct{ Key, Value string }
			if err := json.Unmarshal(encoder{format: JSONL}.appendRow(nil, &r), &object); err != nil || isText(r.value) && object.Value != string(r.value) {
				t.Fatalf("%v as JSON is %+v, error %v", r, object, err)
			}
			fields, err := csv.NewReader(bytes.NewReader(encoder{format: CSV}.appendRow(nil, &r))).Read()
			if err != nil || isText(r.value) && fields[fieldValue] != strings.ReplaceAll(string(r.value), "\r\n", "\n") {
				t.Fatalf("%v as CSV is %q, error %v", r, fields, err)
			}
		}
	})
}

func TestSpreadsheetFindsNoFormulaWithAnyDelimiter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		file, _ := encodeAll(encoder{format: CSV, spreadsheet: true}, awkwardRows.Draw(t, "rows"))
		text := strings.TrimPrefix(string(file), byteOrderMark)
		records, err := csv.NewReader(strings.NewReader(text)).ReadAll()
		if err != nil {
			t.Fatal(err)
		}
		for _, cell := range slices.Concat(records...) {
			if cell != "" && !strings.HasPrefix(cell, guard) {
				t.Fatalf("cell %q has no guard", cell)
			}
		}
		for _, cell := range strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(";\t\r\n", r) }) {
			if cell = strings.TrimLeft(cell, `" `); strings.IndexAny(cell, "=+-@") == 0 {
				t.Fatalf("%q can be read as the formula %q", text, cell)
			}
		}
	})
}

// fuzzReader requires that any input gives rows or errors with lines in order, and
// that the rows survive an export.
func fuzzReader(f *testing.F, check func(t *testing.T, file []byte, rows []row), dialects ...Dialect) {
	for _, c := range goodFiles {
		f.Add([]byte(c.file))
	}
	for _, c := range badFiles {
		f.Add([]byte(c.file))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		for _, d := range dialects {
			r, err := newReader(bytes.NewReader(file), &d, "")
			if err != nil {
				continue
			}
			rows := goodRows(t, r)
			check(t, file, rows)
			again, want := encodeAll(encoder{format: r.format}, rows)
			if got, err := readAll(bytes.NewReader(again), Dialect{Format: r.format}); err != nil || !slices.Equal(got, want) {
				t.Fatalf("exported as %q\nread %s, error %v\nwant %s", again, got, err, want)
			}
		}
	})
}

func goodRows(t *testing.T, r *reader) (rows []row) {
	for last := 0; ; {
		next, err := r.read()
		fault, isFault := errors.AsType[*lineError](err)
		switch {
		case errors.Is(err, io.EOF), isFault && fault.final:
			return rows
		case isFault:
			next.line = fault.line
		case err != nil:
			t.Fatalf("an error without a line: %v", err)
		default:
			rows = append(rows, row{key: bytes.Clone(next.key), value: bytes.Clone(next.value), deadline: next.deadline, line: next.line})
		}
		if next.line <= last {
			t.Fatalf("line %d after line %d", next.line, last)
		}
		last = next.line
	}
}

// FuzzCSV also holds the splitter to encoding/csv, where that keeps the bytes.
func FuzzCSV(f *testing.F) {
	fuzzReader(f, func(t *testing.T, file []byte, _ []row) {
		want, err := csv.NewReader(bytes.NewReader(file)).Read()
		if err != nil || bytes.Contains(file, []byte("\r")) || len(want) > maxColumns {
			return
		}
		got := split(text{unread: bytes.TrimLeft(file, "\n"), err: io.EOF}, ',', false)
		if !slices.EqualFunc(got, want, func(a []byte, b string) bool { return string(a) == b }) {
			t.Fatalf("the fields are %q; want %q", got, want)
		}
	}, Dialect{}, Dialect{Columns: keyValue, Spaces: trimSpaces, Encoding: "binary"})
}

// FuzzJSONL also holds the reader to what encoding/json makes of a string.
func FuzzJSONL(f *testing.F) {
	fuzzReader(f, func(t *testing.T, file []byte, rows []row) {
		var members map[string]json.RawMessage
		var want string
		if len(rows) == 1 && !bytes.ContainsAny(bytes.TrimSpace(file), "\r\n") && json.Unmarshal(file, &members) == nil &&
			json.Unmarshal(members["value"], &want) == nil && want != "" && string(rows[0].value) != want {
			t.Fatalf("the value is %q; want %q", rows[0].value, want)
		}
	}, Dialect{Format: JSONL})
}
