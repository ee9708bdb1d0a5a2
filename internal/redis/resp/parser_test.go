package resp

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

var small = Limits{Args: 8, ArgBytes: 64, Bytes: 128}

// parseAll feeds input in pieces of the given size.
func parseAll(input []byte, piece int) (commands [][][]byte, pending int, err error) {
	p := Parser{Limits: small}
	for start, end := 0, 0; end < len(input); {
		for end = min(end+piece, len(input)); ; {
			args, size, err := p.Parse(input[start:end])
			if pending = end - start; err != nil {
				return commands, pending, err
			}
			if size == 0 {
				break
			}
			commands, start = append(commands, append([][]byte{}, args...)), start+size
		}
		p.Release()
	}
	return commands, pending, nil
}

var cases = map[string]string{
	"*2\r\n$3\r\nGET\r\n$0\r\n\r\n*1\r\n$2\r\n\r\n\r\n": `[["GET" ""] ["\r\n"]]`,
	"*0\r\n*-1\r\n\r\n  \n":                             `[[] [] [] []]`,
	"set  a\tb\r\nping\n":                               `[["set" "a" "b"] ["ping"]]`,
	`x "a\x41\n\"\xz" 'b\'\n' c"d e" ""` + "\n":         `[["x" "aA\n\"xz" "b'\\n" "cd e" ""]]`,
	"*1\r\n$3\r\nGE":                                    `[]`,
	"a \"b\n":                                           "unbalanced quotes",
	"a 'b'c\n":                                          "unbalanced quotes",
	"*9\r\n":                                            "9 arguments; the limit is 8",
	"*9223372036854775808\r\n":                          "invalid multibulk length",
	"*1\n":                                              "invalid multibulk length",
	"*" + strings.Repeat("1", 30):                       "invalid multibulk length",
	"*1\r\n$9223372036854775807\r\n":                    "the limit is 64",
	"*1\r\n$-1\r\n":                                     "invalid bulk length",
	"*1\r\n$+1\r\n":                                     "invalid bulk length",
	"*1\r\n:1\r\n":                                      `expected '$', got ':'`,
	"*1\r\n$1\r\nabc":                                   "longer than its length",
	strings.Repeat("a", 128):                            "too big inline request",
	"*2\r\n$64\r\n" + strings.Repeat("a", 64) + "\r\n$64\r\n": "over the limit",
}

func TestParse(t *testing.T) {
	for input, want := range cases {
		commands, _, err := parseAll([]byte(input), 1)
		if got := fmt.Sprintf("%q", commands); got != want && (err == nil || !strings.Contains(err.Error(), want)) || got == want && err != nil {
			t.Errorf("%q gives %s, %v; want %s", input, got, err, want)
		}
	}
}

// FuzzParse wants the same from input however it arrives, never more of it held than
// the limit, and the same commands again once they are written out.
func FuzzParse(f *testing.F) {
	for input := range cases {
		f.Add([]byte(input), uint8(3))
	}
	f.Fuzz(func(t *testing.T, input []byte, piece uint8) {
		whole, _, wholeErr := parseAll(input, len(input))
		pieces, pending, err := parseAll(input, int(piece)+1)
		if fmt.Sprintf("%q %v", whole, wholeErr) != fmt.Sprintf("%q %v", pieces, err) {
			t.Fatalf("whole: %q, %v; in pieces: %q, %v", whole, wholeErr, pieces, err)
		}
		if err == nil && pending > small.Bytes+maxHeaderBytes {
			t.Fatalf("%d bytes are held", pending)
		}
		for _, args := range whole {
			var w Writer
			w.Array(len(args))
			for _, arg := range args {
				w.Bulk(arg)
			}
			if again, _, err := parseAll(w.Buf, 1); len(w.Buf) <= small.Bytes && (err != nil || fmt.Sprintf("%q", again[0]) != fmt.Sprintf("%q", args)) {
				t.Fatalf("%q came back as %q, %v", args, again, err)
			}
		}
	})
}

func TestAnErrorStaysOnItsLine(t *testing.T) {
	var w Writer
	if w.Error("ERR a\r\n+OK"); !bytes.Equal(w.Buf, []byte("-ERR a  +OK\r\n")) {
		t.Errorf("got %q", w.Buf)
	}
}

func TestLimitsMayShrinkWithinACommand(t *testing.T) {
	for _, input := range []string{strings.Repeat("a", 100), "*2\r\n$60\r\n" + strings.Repeat("a", 60) + "\r\n$9\r\n"} {
		p := Parser{Limits: small}
		_, _, before := p.Parse([]byte(input))
		p.Limits.Bytes = 16
		if _, _, err := p.Parse([]byte(input)); before != nil || err == nil {
			t.Errorf("%q gives %v, and then %v", input, before, err)
		}
	}
}
