package bulk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// String leaves the line out.
func (r row) String() string {
	s := fmt.Sprintf("%q=%q", r.key, r.value)
	if !r.deadline.IsZero() {
		s += " until " + string(AppendDeadline(nil, r.deadline))
	}
	if r.ttl != 0 {
		s += " for " + r.ttl.String()
	}
	return s
}

// readAll returns the rows up to the first error.
func readAll(in io.Reader, d Dialect) (rows []string, err error) {
	r, err := newReader(in, &d, "")
	for err == nil {
		var next row
		if next, err = r.read(); err == nil {
			rows = append(rows, next.String())
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return rows, err
}

func encoded(e encoding.Encoding, text string) string {
	out, err := e.NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return out
}

const (
	cleanCSV   = "key,value\na,007\nb,é\n"
	cleanJSONL = `{"key":"a","value":"007"}` + "\n" + `{"key":"b","value":"é"}` + "\n"
	cleanRows  = `"a"="007" "b"="é"`
)

var keyValue = []string{"key", "value"}

var goodFiles = []struct {
	name, file string
	dialect    Dialect
	want       string // cleanRows if empty
}{
	{name: "clean", file: cleanCSV},
	{name: "no last line end", file: strings.TrimSpace(cleanCSV)},
	{name: "CRLF", file: strings.ReplaceAll(cleanCSV, "\n", "\r\n")},
	{name: "CR", file: strings.ReplaceAll(cleanCSV, "\n", "\r")},
	{name: "CRCRLF", file: strings.ReplaceAll(cleanCSV, "\n", "\r\r\n")},
	{name: "two marks before a quote", file: "\ufeff\ufeff\"key\",value\na,007\nb,é"},
	{name: "UTF-16LE", file: encoded(utf16LE.encoding, byteOrderMark+cleanCSV)},
	{name: "UTF-16BE", file: encoded(utf16BE.encoding, byteOrderMark+cleanCSV)},
	{name: "UTF-16LE unmarked", file: encoded(utf16LE.encoding, cleanCSV)},
	{name: "UTF-16BE unmarked", file: encoded(utf16BE.encoding, cleanJSONL)},
	{name: "UTF-32LE", file: encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), cleanCSV)},
	{name: "code page", file: "key,value\na,007\nb,\xe9\n", dialect: Dialect{Encoding: "cp1252"}},
	{name: "mark overrides code page", file: byteOrderMark + cleanCSV, dialect: Dialect{Encoding: "latin1"}},
	{name: "Shift JIS", file: encoded(japanese.ShiftJIS, "key|value\nポ|表\n"), dialect: Dialect{Encoding: "shift_jis"}, want: `"ポ"="表"`},
	{name: "binary", file: "key,value\n\xff,\xe9\x00\n", dialect: Dialect{Encoding: "binary"}, want: `"\xff"="\xe9\x00"`},
	{name: "semicolons", file: "key;value\na;1,5\n", want: `"a"="1,5"`},
	{name: "tabs", file: strings.ReplaceAll(cleanCSV, ",", "\t")},
	{name: "sep line", file: "sep=:\r\n" + strings.ReplaceAll(cleanCSV, ",", ":")},
	{name: "quoted sep line", file: "\"sep=;\";\n" + strings.ReplaceAll(cleanCSV, ",", ";")},
	{name: "named delimiter", file: strings.ReplaceAll(cleanCSV, ",", " "), dialect: Dialect{Delimiter: " "}},
	{name: "case, order and extras", file: ",\"a\nnote\",VALUE,_key,Key,\n0,x,007,k,a,\n1,,é,k,b,\n"},
	{name: "blank rows", file: "\n \n,\nkey,value\n\na,007\n,\n\"\",\"\"\n \t\nb,é\n\n\x1a"},
	{name: "title", file: "Keys and values, \"May\n" + cleanCSV},
	{name: "padded title", file: "Report,\nMade,today\n,\n" + cleanCSV},
	{name: "comment above", file: "# made,today\n" + cleanCSV},
	{name: "skipped title", file: "Made,today\n" + cleanCSV, dialect: Dialect{SkipLines: 1}},
	{name: "no header", file: "a;007\nb;é\n", dialect: Dialect{Columns: keyValue}},
	{name: "other header", file: "id,x,text\na,,007\nb,,é\n", dialect: Dialect{Columns: []string{"key", "-", "value"}, SkipLines: 1}},
	{name: "row like the header", file: "key,value\nkey,value\n", dialect: Dialect{Columns: keyValue, SkipLines: 1}, want: `"key"="value"`},
	{name: "spaces are data", file: "key,value\n a , 1 \n", want: `" a "=" 1 "`},
	{name: "spaces in the header only", file: "key , value\na,007\nb,é\n"},
	{name: "a space after every delimiter", file: "key, value, ttl\na, 007,\nb, \"é\", \n"},
	{name: "spaces trimmed", file: "key, value\na , \" 1,2\" \n", dialect: Dialect{Spaces: "trim"}, want: `"a"=" 1,2"`},
	{name: "spaces kept", file: "key, value\na, 1\n", dialect: Dialect{Spaces: "keep"}, want: `"a"=" 1"`},
	{name: "quotes", file: "key,value\na,5\" disk\nb,\"\"\"\r\n\r\"\nc,\n", want: `"a"="5\" disk" "b"="\"\r\n\r" "c"=""`},
	{name: "apostrophes are data", file: "key,value\n'a,'=1\n", want: `"'a"="'=1"`},
	{name: "guarded", file: "'key,'value\n''a,'=1\nb,2\n", want: `"'a"="=1" "b"="2"`},
	{name: "base64", file: "key_base64,value,Value Base64\n/w==,,AAE=\n", want: `"\xff"="\x00\x01"`},
	{name: "TTLs", file: "key,value,TTL\na,,90\nb,,1d12h\nc,,\nd,\n", want: `"a"="" for 1m30s "b"="" for 36h0m0s "c"="" "d"=""`},
	{name: "deadlines", file: "key,value,expiresAt\na,,2031-05-17 11:30:00.5+02\nb,,2031-05-17T10:30\n", dialect: Dialect{Zone: time.FixedZone("", 3600)},
		want: `"a"="" until 2031-05-17T09:30:00.5Z "b"="" until 2031-05-17T09:30:00Z`},

	{name: "JSONL", file: cleanJSONL},
	{name: "JSONL CR", file: strings.ReplaceAll(cleanJSONL, "\n", "\r")},
	{name: "JSONL joined files", file: "\n" + byteOrderMark + strings.ReplaceAll(cleanJSONL, "\n", " \r\n\r\n"+byteOrderMark)},
	{name: "JSONL case and extras", file: `{ "x" : {"key":["}\""]}, "VALUE" : "007", "K\u0065y":"a", "ttl":null }` + "\n" + `{"key":"b","value":"\u00e9"}`},
	{name: "JSONL literals", file: `{"key":1.0,"value":12345678901234567890.10e+3}` + "\n" + `{"key":"o","value":{"b": [1.0, null]} }` + "\n" + `{"key":"t","value":true,"ttl":5}`,
		want: `"1.0"="12345678901234567890.10e+3" "o"="{\"b\": [1.0, null]}" "t"="true" for 5s`},
	{name: "JSONL escapes", file: `{"key":"\ud83d\ude00\ufffd","value":"\u0000\/\b\f\n\r\t\\\""}`, want: `"😀�"="\x00/\b\f\n\r\t\\\""`},
	{name: "JSONL null beside base64", file: `{"key":"a","value":null,"value_base64":"/w=="}`, want: `"a"="\xff"`},
}

func TestReadsFilesAsPeopleSaveThem(t *testing.T) {
	for _, c := range goodFiles {
		t.Run(c.name, func(t *testing.T) {
			if c.want == "" {
				c.want = cleanRows
			}
			rows, err := readAll(iotest.OneByteReader(strings.NewReader(c.file)), c.dialect)
			if got := strings.Join(rows, " "); err != nil || got != c.want {
				t.Errorf("got %s, error %v; want %s", got, err, c.want)
			}
		})
	}
}

var badFiles = []struct {
	name, file string
	dialect    Dialect
	want       []string // parts of the message
}{
	{name: "empty", want: []string{"empty", "--format jsonl"}},
	{name: "workbook", file: "PK\x03\x04...", want: []string{"workbook", "CSV"}},
	{name: "gzip", file: "\x1f\x8b\x08", want: []string{"gzip -dc"}},
	{name: "code page", file: "key,value\na,1\nb,\xe9\n", want: []string{"line 3:", "not UTF-8", "--encoding windows-1252"}},
	{name: "character split by a delimiter", file: "key,value\n\xc3,\xa9\n", want: []string{"line 2:", "not UTF-8"}},
	{name: "broken UTF-16", file: encoded(utf16LE.encoding, byteOrderMark+"key,value\na,") + "\x00\xd8\n\x00", want: []string{"line 2:", "not UTF-16LE"}},
	{name: "no header", file: "a,1\nb,2\n", want: []string{"line 1:", "no header", "--columns key,value"}},
	{name: "odd delimiter", file: "key:value\na:1\n", want: []string{"--delimiter"}},
	{name: "two delimiters", file: "a;1,5\n", dialect: Dialect{Columns: keyValue}, want: []string{"line 1:", "',' or ';'", "--delimiter"}},
	{name: "header despite --columns", file: cleanCSV, dialect: Dialect{Columns: keyValue}, want: []string{"line 1:", "header", "--skip-lines"}},
	{name: "sorted with its header", file: "a,1\nb,2\nkey,value\nz,3\n", want: []string{"line 2:", "--skip-lines 2"}},
	{name: "joined files", file: cleanCSV + byteOrderMark + cleanCSV, want: []string{"line 4:", "header"}},
	{name: "two value columns", file: "key,value,Value\n", want: []string{"line 1:", "two columns named value", "--columns"}},
	{name: "padding", file: "key, value\na,   1\n", want: []string{"line 2:", "--spaces trim", "--spaces keep"}},
	{name: "a space after some delimiters", file: "key, value\na, 1\nb,2\n", want: []string{"line 3:", "--spaces trim"}},
	{name: "no value column", file: "key;name\na;1\n", want: []string{"line 1:", "no value column", "--columns"}},
	{name: "unquoted delimiter", file: "key,value,\na,1,5\n", want: []string{"line 2:", "3 fields for 2 columns"}},
	{name: "no value", file: "key,value\r\na,\"1\r\n\r\n\"\r\nb\r\n", want: []string{"line 5:", "1 of the 2 columns"}},
	{name: "cut short", file: "key,value,expires_at\na,12", want: []string{"line 2:", "whole"}},
	{name: "open quote", file: "key,value\na,\"1\nb,2\n", want: []string{"line 2:", "never closed"}},
	{name: "text after a quote", file: "key,value\na,\"1\nb,\"2\"\n", want: []string{"line 2:", "on line 3"}},
	{name: "empty key", file: "key,value\n,1\n", want: []string{"line 2:", "key is empty"}},
	{name: "long key", file: "key,value\n" + strings.Repeat("k", kv.MaxKeyBytes+1) + ",1\n", want: []string{"line 2:", "the limit is 4 KiB"}},
	{name: "two values", file: "key,value,value_base64\na,1,MQ==\n", want: []string{"line 2:", "both value and value_base64"}},
	{name: "bad base64", file: "key,value_base64\na,hello\n", want: []string{"line 2:", "base64"}},
	{name: "two expiries", file: "key,value,ttl,expires_at\na,1,5,2031-01-01T00:00:00Z\n", want: []string{"line 2:", "both"}},
	{name: "zero TTL", file: "key,value,ttl\na,1,0\n", want: []string{"line 2:", "more than zero", "leave it empty"}},
	{name: "zero time", file: "key,value,expires_at\na,1,0001-01-01T00:00:00Z\n", want: []string{"line 2:", "leave it empty"}},
	{name: "far time", file: "key,value,expires_at\na,1,9999-12-31T00:00:00Z\n", want: []string{"line 2:", "100 years"}},
	{name: "local time", file: "key,value,expires_at\na,1,2031-01-02 10:00\n", want: []string{"line 2:", "--time-zone"}},
	{name: "day or month", file: "key,value,expires_at\na,1,01/02/2031\n", want: []string{"line 2:", "01/02/2031", "year first"}},
	{name: "every bad row", file: "key,value\n,1\na,1\nb\n", want: []string{"line 2:", "line 4:"}},
	{name: "many bad rows", file: "key,value\n" + strings.Repeat(",1\n", 50), want: []string{"line 11:", "more, from line 12 on"}},

	{name: "JSON array", file: "[\n" + cleanJSONL, want: []string{"line 1:", "array", "jq -c"}},
	{name: "indented JSON", file: "{\n \"key\": 1\n}\n", want: []string{"line 1:", "several lines", "jq -c"}},
	{name: "JSONL title", file: "Report\n" + cleanJSONL, want: []string{"line 1:", "--skip-lines"}},
	{name: "CSV as JSONL", file: cleanCSV, dialect: Dialect{Format: JSONL}, want: []string{"line 1:", "--format csv"}},
	{name: "JSONL syntax", file: cleanJSONL + `{"key":"c","value":007}`, want: []string{"line 3:", "not valid JSON"}},
	{name: "JSONL code page", file: "{\"key\":\"\xe9\",\"value\":1}", want: []string{"line 1:", "--encoding"}},
	{name: "JSONL null", file: `{"value":null,"key":"a"}`, want: []string{"line 1:", "null"}},
	{name: "JSONL no value", file: `{"key":"a","val":1}`, want: []string{"line 1:", "no value"}},
	{name: "JSONL key twice", file: `{"key":"a","Key":"b","value":1}`, want: []string{"line 1:", "key twice"}},
	{name: "JSONL half a character", file: `{"key":"a","value":"\udc80"}`, want: []string{"line 1:", `\udc80`, "value_base64"}},

	{name: "unknown encoding", dialect: Dialect{Encoding: "ansi"}, want: []string{`--encoding "ansi"`}},
	{name: "long delimiter", dialect: Dialect{Delimiter: "::"}, want: []string{"--delimiter"}},
	{name: "unknown column", dialect: Dialect{Columns: []string{"key", "valeu"}}, want: []string{"--columns", "valeu"}},
	{name: "CSV flag for JSONL", dialect: Dialect{Format: JSONL, Delimiter: ";"}, want: []string{"apply to CSV"}},
}

func TestNamesTheCause(t *testing.T) {
	for _, c := range badFiles {
		t.Run(c.name, func(t *testing.T) {
			_, err := Check(t.Context(), strings.NewReader(c.file), CheckOptions{Dialect: c.dialect})
			for _, part := range c.want {
				if err == nil || !strings.Contains(err.Error(), part) {
					t.Errorf("error %v lacks %q", err, part)
				}
			}
		})
	}
}

// endless repeats one byte, and counts.
type endless struct {
	b    byte
	read int
}

func (e *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = e.b
	}
	e.read += len(p)
	return len(p), nil
}

func TestEndlessRowIsRefusedInBoundedMemory(t *testing.T) {
	for _, c := range []struct {
		start  string
		filler byte
		want   string
	}{
		{"key,value\na,\"", '\n', "line 2: a quote opens a field and is still open after 16 MiB"},
		{"key,value\na,", 'x', "line 2: the row is longer than 16 MiB"},
		{"key,value\na", ',', "line 2: the row has more than 16384 columns"},
		{`{"key":"`, 'x', "line 1: the line is longer than 16 MiB"},
		{"", 'x', "line 1: no header"},
	} {
		tail := &endless{b: c.filler}
		_, err := readAll(io.MultiReader(strings.NewReader(c.start), tail), Dialect{})
		if err == nil || !strings.HasPrefix(err.Error(), c.want) || tail.read > maxRowBytes+2*headBytes {
			t.Errorf("%q: read %d bytes, error %v; want %q", c.start, tail.read, err, c.want)
		}
	}
}

func TestReadErrorIsNotTheEndOfTheFile(t *testing.T) {
	for _, start := range []string{"", "key,value\n" + strings.Repeat("a,1\n", headBytes) + "b,12", strings.Repeat(cleanJSONL, headBytes/32)} {
		rows, err := readAll(io.MultiReader(strings.NewReader(start), iotest.ErrReader(os.ErrPermission)), Dialect{})
		if !errors.Is(err, os.ErrPermission) || slices.Contains(rows, `"b"="12"`) {
			t.Errorf("%.20q: error %v after %d rows", start, err, len(rows))
		}
	}
}

func TestCheckSaysWhatItPassedOver(t *testing.T) {
	f, err := Check(t.Context(), strings.NewReader("Report\n\nkey,note,value\na,,1\n"), CheckOptions{})
	if err != nil {
		t.Fatal(err)
	}
	if f.Format != CSV || f.Rows != 1 || f.TitleLines != 2 || !slices.Equal(f.Ignored, []string{"note"}) || f.Close() != nil {
		t.Errorf("got %+v", f)
	}
}

func TestParseTTL(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90": 90 * time.Second, "0.5": time.Second / 2, "250ms": time.Second / 4, "1.5d": 36 * time.Hour, "1d1m": 1441 * time.Minute, "36500d": kv.MaxTTL,
		"": 0, "0": 0, "0d": 0, "-1": 0, "-1s": 0, "d": 0, "1d5": 0, "1e3": 0, "1,5": 0, "36500d1s": 0, "999999d": 0, "99999999999999": 0,
	} {
		if got, err := ParseTTL(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("ParseTTL(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
}
