package script

import (
	"errors"
	"io"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestParse(t *testing.T) {
	text := "\ufeff# a comment\r\n" +
		"GET a\r\n" +
		"\n" +
		"\tput 'a b' \"x\\ty\\n\\xff\\u00e9\\\"\" # why\n" +
		`put a#b {"n":1}` + "\n" +
		`put it's 'C:\dir'` + "\n" +
		"put \"\xfe\" ''\n" +
		"del x y\n" +
		"incr n\n" +
		"incr n -5\n" +
		"absent '#'\n" +
		"expect n 007"
	want := []Statement{
		{Line: 2, Verb: Get, Key: "a"},
		{Line: 4, Verb: Put, Key: "a b", Value: "x\ty\n\xffé\""},
		{Line: 5, Verb: Put, Key: "a#b", Value: `{"n":1}`},
		{Line: 6, Verb: Put, Key: "it's", Value: `C:\dir`},
		{Line: 7, Verb: Put, Key: "\xfe"},
		{Line: 8, Verb: Del, Key: "x"},
		{Line: 8, Verb: Del, Key: "y"},
		{Line: 9, Verb: Incr, Key: "n", Delta: 1},
		{Line: 10, Verb: Incr, Key: "n", Delta: -5},
		{Line: 11, Verb: Absent, Key: "#"},
		{Line: 12, Verb: Expect, Key: "n", Value: "007"},
	}
	if got, err := Parse(strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestParseNamesTheBadLine(t *testing.T) {
	for line, want := range map[string]string{
		"set a 1":                    `unknown statement "set"`,
		"get":                        "too few arguments; write get KEY",
		"expect a":                   "too few arguments",
		"put a hello world":          "with quotes around text that has spaces",
		"put a #1":                   "too few arguments",
		`put a "x`:                   "not closed",
		`put a 'x`:                   "not closed",
		`put a "x\`:                  "bad escape",
		`put a "\q"`:                 "bad escape `\\q`",
		`put a "x"y`:                 "closing quote is followed by",
		"incr a 1.5":                 "must be a decimal integer",
		"incr a 9223372036854775808": "must be a decimal integer",
		`del a ""`:                   "key is empty",
		"get " + strings.Repeat("k", kv.MaxKeyBytes+1):     "the limit is 4 KiB",
		"put a " + strings.Repeat("v", kv.MaxValueBytes+1): "the limit is 4 MiB",
		"#" + strings.Repeat("c", maxLineBytes):            "the line is longer than",
	} {
		_, err := Parse(strings.NewReader("get a\n\n" + line + "\nget b\n"))
		if err == nil || !strings.HasPrefix(err.Error(), "line 3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want line 3 and %q", line, err, want)
		}
	}
	if _, err := Parse(strings.NewReader("\xff\xfeg\x00e\x00t\x00")); err == nil || !strings.Contains(err.Error(), "UTF-16") {
		t.Errorf("UTF-16: got %v", err)
	}
}

// endless repeats a text for ever.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.text[e.at:])
	e.at = (e.at + n) % len(e.text)
	return n, nil
}

func TestParseStopsEndlessInput(t *testing.T) {
	if testing.Short() {
		t.Skip("parses 100 MiB on one goroutine")
	}
	for _, text := range []string{strings.Repeat("x", 4096), "del" + strings.Repeat(" k", 1000) + "\n", "#" + strings.Repeat("x", 4000) + "\n"} {
		if _, err := Parse(&endless{text: text}); err == nil || !strings.Contains(err.Error(), "limit") {
			t.Errorf("%.10q: got %v, want a limit", text, err)
		}
	}
}

func TestLineCutShortIsNotReturned(t *testing.T) {
	broken := errors.New("broken")
	lines := NewLines(io.MultiReader(strings.NewReader("incr a 10"), iotest.ErrReader(broken)))
	if line, err := lines.Next(); !errors.Is(err, broken) {
		t.Fatalf("got %q, %v", line, err)
	}
}

var namesLine = regexp.MustCompile(`^line [1-9][0-9]*: `)

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"get a\nput 'a b' \"\\xff\\n\" # c\r\n", "incr k -5\ndel a b\nabsent x\nexpect a ''", `put a "`, "\ufeff\x00\x1b[2J"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		word := Quote(text)
		if words, err := Split("x " + word); err != nil || len(words) != 2 || words[1] != text || !Printable(word) {
			t.Fatalf("%q is quoted as %s, which reads back as %q, %v", text, word, words, err)
		}
		statements, err := Parse(strings.NewReader(text))
		if err != nil && (!namesLine.MatchString(err.Error()) || !Printable(err.Error())) {
			t.Fatalf("error %q must name a line, in printable text", err)
		}
		for _, s := range statements {
			if kv.CheckKey(len(s.Key)) != nil || s.Line < 1 || s.Line > 1+strings.Count(text, "\n") {
				t.Fatalf("%q gives %+v", text, s)
			}
		}
	})
}
