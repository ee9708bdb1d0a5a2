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
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ramdur/ramdur/cmd/durclient/internal/bulk"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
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
	Get     Verb = "get"
	Put     Verb = "put"
	Del     Verb = "del"
	Incr    Verb = "incr"
	Expect  Verb = "expect"
	Absent  Verb = "absent"
	Scan    Verb = "scan"
	TTL     Verb = "ttl"
	Expire  Verb = "expire"
	Persist Verb = "persist"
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
	{Put, "KEY VALUE [--ttl TTL]", "set the value", 2, 2},
	{Del, "KEY... | --prefix P", "remove the keys, if they exist", 1, maxStatements},
	{Incr, "KEY [N]", "add N (default 1) to a decimal integer, and print the sum", 1, 2},
	{Scan, "[PREFIX [LIMIT]]", "print keys and values, in key order", 0, 2},
	{TTL, "KEY", `print how long the key has left, or "never"`, 1, 1},
	{Expire, "KEY TTL", "make an existing key expire after TTL, such as 90s or 7d", 2, 2},
	{Persist, "KEY", "make an existing key never expire", 1, 1},
	{Expect, "KEY VALUE", "fail unless the key has this value", 2, 2},
	{Absent, "KEY", "fail if the key exists", 1, 1},
}

// Statement is one operation on one key, or on the keys with one prefix.
type Statement struct {
	Line       int // 0 if it is not from a script
	Verb       Verb
	Key, Value string
	Prefix     bool // Key is a prefix
	Delta      int64
	TTL        time.Duration // 0 for none
	Limit      int           // of a scan
}

// Writes reports whether the statement changes its keys.
func (s Statement) Writes() bool {
	return slices.Contains([]Verb{Put, Del, Incr, Expire, Persist}, s.Verb)
}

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
	s := Statement{Verb: form.Verb}
	args, err := s.takeFlags(words[1:])
	switch {
	case err != nil:
		return nil, err
	case len(args) < form.minArgs:
		return nil, fmt.Errorf("too few arguments; write %s %s", form.Verb, form.Args)
	case len(args) > form.maxArgs:
		return nil, fmt.Errorf("too many arguments; write %s %s, with quotes around text that has spaces", form.Verb, form.Args)
	}

	if form.Verb == Scan {
		return scanFrom(args)
	}
	keys := args[:1]
	switch form.Verb {
	case Expire:
		if s.TTL, err = bulk.ParseTTL(args[1]); err != nil {
			return nil, err
		}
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

// takeFlags returns the other arguments. Flags have the spelling of the commands,
// and count only in their one place, so that keys and values need no escaping.
func (s *Statement) takeFlags(args []string) (rest []string, err error) {
	switch {
	case s.Verb == Put && len(args) > 2:
		if ttl, ok := flagValue("--ttl", args[2:]); ok {
			s.TTL, err = bulk.ParseTTL(ttl)
			return args[:2], err
		}
	case s.Verb != Del || len(args) == 0:
	case args[0] == "--" && len(args) > 1:
		return args[1:], nil
	case args[0] == "--all", strings.HasPrefix(args[0], "--prefix"):
		prefix, _ := flagValue("--prefix", args)
		if s.Prefix = true; prefix == "" {
			return nil, errors.New("write del --prefix P with one P that is not empty, or del -- KEY for a key that looks like a flag; `durclient del --all` removes every key")
		}
		return []string{prefix}, nil
	}
	return args, nil
}

// flagValue reports whether words are the named flag with its value, and no more.
func flagValue(name string, words []string) (string, bool) {
	if len(words) == 2 && words[0] == name {
		return words[1], true
	}
	if value, ok := strings.CutPrefix(words[0], name+"="); ok && len(words) == 1 {
		return value, true
	}
	return "", false
}

func scanFrom(args []string) (_ []Statement, err error) {
	s := Statement{Verb: Scan, Prefix: true, Limit: math.MaxInt}
	if len(args) > 0 {
		s.Key = args[0]
	}
	if len(args) > 1 {
		if s.Limit, err = strconv.Atoi(args[1]); err != nil || s.Limit < 1 {
			return nil, fmt.Errorf("LIMIT is %.32q; it must be a number of keys, at least 1", args[1])
		}
	}
	if slices.Contains([]string{"--limit", "--reverse", "--keys-only", "--start", "--end"}, s.Key) {
		return nil, fmt.Errorf("%s is a flag of `durclient scan`; here, write scan [PREFIX [LIMIT]]", s.Key)
	}
	if err := kv.CheckBound(len(s.Key)); err != nil {
		return nil, err
	}
	return []Statement{s}, nil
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
