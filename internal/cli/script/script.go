// Package script is the language of `durclient txn` and `durclient shell`: one
// statement a line. A statement that parses is within the limits on keys and
// values, and Quote writes any bytes as a word that parses to the same bytes.
package script

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/ramdur/ramdur/internal/kv"
	"github.com/ramdur/ramdur/internal/units"
)

// The byte limits leave room for the largest value and transaction with every
// byte written as \xHH.
const (
	maxLineBytes   = 4*kv.MaxValueBytes + units.MiB
	maxScriptBytes = 5 * kv.MaxTxnBytes
	maxStatements  = 10 * kv.MaxTxnKeys
)

// Verb says what a statement does.
type Verb string

// The verbs; Forms describes them.
const (
	Get    Verb = "get"
	Put    Verb = "put"
	Del    Verb = "del"
	Incr   Verb = "incr"
	Expect Verb = "expect"
	Absent Verb = "absent"
)

// Form is the syntax of a verb.
type Form struct {
	Verb             Verb
	Args, About      string
	minArgs, maxArgs int
}

// Forms lists every verb.
var Forms = []Form{
	{Get, "KEY", "print the value", 1, 1},
	{Put, "KEY VALUE", "set the value", 2, 2},
	{Del, "KEY...", "remove the keys, if they exist", 1, maxStatements},
	{Incr, "KEY [N]", "add N (default 1) to a decimal integer, and print the sum", 1, 2},
	{Expect, "KEY VALUE", "fail unless the key has this value", 2, 2},
	{Absent, "KEY", "fail if the key exists", 1, 1},
}

// Statement is one operation on one key.
type Statement struct {
	Line       int // 0 if it is not from a script
	Verb       Verb
	Key, Value string
	Delta      int64
}

// Writes reports whether the statement changes its key.
func (s Statement) Writes() bool { return s.Verb == Put || s.Verb == Del || s.Verb == Incr }

// Parse reads a whole script. An error in it names the line.
func Parse(in io.Reader) ([]Statement, error) {
	var all []Statement
	for lines := NewLines(in); ; {
		line, err := lines.Next()
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if err != nil {
			return nil, err
		}
		words, err := Split(line)
		if err != nil {
			return nil, AtLine(lines.Number, err)
		}
		statements, err := FromWords(words)
		if err != nil {
			return nil, AtLine(lines.Number, err)
		}
		for _, s := range statements {
			s.Line = lines.Number
			all = append(all, s)
		}
		if len(all) > maxStatements || lines.bytes > maxScriptBytes {
			return nil, AtLine(lines.Number, fmt.Errorf("the script is past the limit of %d statements or %v; split it into several transactions",
				maxStatements, units.Bytes(maxScriptBytes)))
		}
	}
}

// FromWords returns the statements that a verb and its arguments stand for: none
// for no words, and one for each key.
func FromWords(words []string) ([]Statement, error) {
	if len(words) == 0 {
		return nil, nil
	}
	form, err := formOf(words[0])
	if err != nil {
		return nil, err
	}
	args := words[1:]
	switch {
	case len(args) < form.minArgs:
		return nil, fmt.Errorf("too few arguments; write %s %s", form.Verb, form.Args)
	case len(args) > form.maxArgs:
		return nil, fmt.Errorf("too many arguments; write %s %s, with quotes around text that has spaces", form.Verb, form.Args)
	}

	s, keys := Statement{Verb: form.Verb}, args[:1]
	switch form.Verb {
	case Put, Expect:
		s.Value = args[1]
	case Del:
		keys = args
	case Incr:
		if s.Delta = 1; len(args) == 2 {
			if s.Delta, err = strconv.ParseInt(args[1], 10, 64); err != nil {
				return nil, fmt.Errorf("the amount is %.32q; it must be a decimal integer of 64 bits, like 5 or -5", args[1])
			}
		}
	}
	statements := make([]Statement, len(keys))
	for i, key := range keys {
		if err := cmp.Or(kv.CheckKey(len(key)), kv.CheckValue(len(s.Value))); err != nil {
			return nil, err
		}
		s.Key = key
		statements[i] = s
	}
	return statements, nil
}

func formOf(word string) (Form, error) {
	if i := slices.IndexFunc(Forms, func(f Form) bool { return strings.EqualFold(word, string(f.Verb)) }); i >= 0 {
		return Forms[i], nil
	}
	var verbs []string
	for _, form := range Forms {
		verbs = append(verbs, string(form.Verb))
	}
	return Form{}, fmt.Errorf("unknown statement %.32q; the statements are %s", word, strings.Join(verbs, ", "))
}

// AtLine adds a line number, unless it is 0, to an error.
func AtLine(number int, err error) error {
	if number == 0 || err == nil {
		return err
	}
	return fmt.Errorf("line %d: %w", number, err)
}

// Lines reads lines of bounded length, as any editor saves them.
type Lines struct {
	// Number is that of the line last returned.
	Number int

	in    *bufio.Reader
	bytes int
}

// NewLines returns a reader of the lines of in.
func NewLines(in io.Reader) *Lines { return &Lines{in: bufio.NewReader(in)} }

// Next returns the next line, or io.EOF. A line that a read error cut short is
// never returned, since its start may be a statement too.
func (l *Lines) Next() (string, error) {
	l.Number++
	var raw []byte
	for {
		piece, err := l.in.ReadSlice('\n')
		if raw = append(raw, piece...); len(raw) > maxLineBytes {
			return "", AtLine(l.Number, fmt.Errorf("the line is longer than the limit of %v", units.Bytes(maxLineBytes)))
		}
		if err == nil || errors.Is(err, io.EOF) && len(raw) > 0 {
			break
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return "", err
		}
	}
	l.bytes += len(raw)
	line := strings.TrimSuffix(strings.TrimSuffix(string(raw), "\n"), "\r")
	if l.Number > 1 {
		return line, nil
	}
	if strings.HasPrefix(line, "\xff\xfe") || strings.HasPrefix(line, "\xfe\xff") {
		return "", AtLine(1, errors.New("the text is UTF-16; save it as UTF-8"))
	}
	return strings.TrimPrefix(line, "\ufeff"), nil
}
