package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
)

// output is standard output. It keeps its first error, which Run reports.
type output struct {
	w              io.Writer
	json, terminal bool
	err            error
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.err == nil {
		n, o.err = o.w.Write(p)
	}
	return n, o.err
}

// printJSON prints one line, in which every character is printable.
func (o *output) printJSON(v any) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		o.err = err
		return
	}
	fmt.Fprint(o, escapeUnprintable(text.String(), func(r rune) (escaped string) {
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped += fmt.Sprintf(`\u%04x`, unit)
		}
		return escaped
	}))
}

// printTable aligns rows, the first of which is the heading.
func (o *output) printTable(rows [][]string) {
	table := tabwriter.NewWriter(o, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = "-"; cell != "" {
				cells[i] = oneLine(cell)
			}
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	_ = table.Flush() // o has kept any error
}

// note prints a message on standard error. It may quote a file name or a server.
func (a *app) note(format string, args ...any) {
	fmt.Fprintln(a.env.Stderr, escapeUnprintable(fmt.Sprintf(format, args...), func(r rune) string {
		return strings.Trim(strconv.QuoteRune(r), "'")
	}))
}

// escapeUnprintable replaces what a terminal might act on, but for line breaks and tabs.
func escapeUnprintable(text string, escape func(rune) string) string {
	var out strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) || r == '\n' || r == '\t' {
			out.WriteRune(r)
		} else {
			out.WriteString(escape(r))
		}
	}
	return out.String()
}

// oneLine returns text as it is if that shows it exactly, and otherwise quoted as
// in a script. A leading parenthesis is left to notes like "(not found)".
func oneLine(text string) string {
	if text == "" || !script.Printable(text) || text != strings.TrimSpace(text) || text[0] == '"' || text[0] == '(' {
		return strconv.Quote(text)
	}
	return text
}

// shellWord quotes text for a POSIX shell, if it needs that.
func shellWord(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+.,/:@"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// counted returns "1 key" or "2 keys".
func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// keyValueJSON is a key and its value. JSON strings hold only UTF-8, so other bytes
// go in the base64 fields instead.
type keyValueJSON struct {
	Key         *string `json:"key,omitempty"`
	KeyBase64   []byte  `json:"key_base64,omitempty"`
	Value       *string `json:"value,omitempty"`
	ValueBase64 []byte  `json:"value_base64,omitempty"`
}

func newKeyValueJSON(key string, value []byte, withValue bool) (p keyValueJSON) {
	if p.Key, p.KeyBase64 = textOrBytes([]byte(key)); withValue {
		p.Value, p.ValueBase64 = textOrBytes(value)
	}
	return p
}

// pairJSON is the result of a statement. That of a ttl has no value.
type pairJSON struct {
	keyValueJSON
	Found     bool   `json:"found"`
	Expires   *bool  `json:"expires,omitempty"`
	TTLMillis *int64 `json:"ttl_ms,omitempty"`
}

func newPairJSON(r script.Result) pairJSON {
	found := r.Value != nil
	p := pairJSON{keyValueJSON: newKeyValueJSON(r.Key, r.Value, found && r.Verb != script.TTL), Found: found}
	if found && r.Verb == script.TTL {
		if p.Expires = &r.Expires; r.Expires {
			p.TTLMillis = new(r.Left.Milliseconds())
		}
	}
	return p
}

func textOrBytes(raw []byte) (*string, []byte) {
	if utf8.Valid(raw) {
		return new(string(raw)), nil
	}
	return nil, raw
}
