package script

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

const blanks = " \t"

// Split returns the words of a line, up to any comment. Quotes and # are special
// only at the start of a word, so {"a":1} and it's need no quoting.
func Split(line string) (words []string, err error) {
	for {
		if line = strings.TrimLeft(line, blanks); line == "" || line[0] == '#' {
			return words, nil
		}
		var word string
		if word, line, err = cutWord(line); err != nil {
			return nil, err
		}
		if line != "" && !strings.ContainsAny(line[:1], blanks) {
			return nil, fmt.Errorf("a closing quote is followed by %.16q; put a space there, or quote the whole word", line)
		}
		if words = append(words, word); len(words) > maxStatements {
			return nil, fmt.Errorf("the line has more than %d words", maxStatements)
		}
	}
}

var errOpenQuote = errors.New(`a quote is not closed; write a line break as \n inside double quotes`)

func cutWord(text string) (word, rest string, err error) {
	switch text[0] {
	case '"':
		return cutEscaped(text[1:])
	case '\'':
		word, rest, closed := strings.Cut(text[1:], "'")
		if !closed {
			return "", "", errOpenQuote
		}
		return word, rest, nil
	}
	if end := strings.IndexAny(text, blanks); end >= 0 {
		return text[:end], text[end:], nil
	}
	return text, "", nil
}

// cutEscaped reads up to a closing double quote. Unlike strconv.Unquote it keeps
// bytes that are not UTF-8.
func cutEscaped(text string) (word, rest string, err error) {
	var out []byte
	for {
		i := strings.IndexAny(text, `"\`)
		if i < 0 {
			return "", "", errOpenQuote
		}
		if out, text = append(out, text[:i]...), text[i:]; text[0] == '"' {
			return string(out), text[1:], nil
		}
		r, multibyte, tail, err := strconv.UnquoteChar(text, '"')
		switch {
		case err != nil:
			return "", "", fmt.Errorf(`bad escape %#.2q; use \n, \t, \", \\ or \xHH, or single quotes`, text)
		case multibyte:
			out = utf8.AppendRune(out, r)
		default:
			out = append(out, byte(r))
		}
		text = tail
	}
}

// Quote returns text as a word that Split reads back, in printable characters.
func Quote(text string) string {
	if text == "" || !Printable(text) || strings.Contains(text, " ") || strings.ContainsAny(text[:1], `"'#`) {
		return strconv.Quote(text)
	}
	return text
}

// Printable reports whether a terminal shows text as it is, on one line.
func Printable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) })
}
