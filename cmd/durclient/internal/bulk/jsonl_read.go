package bulk

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// jsonlReader reads one JSON object from each line. encoding/json checks the
// syntax but does not do the decoding, since it would silently repair broken text
// and let the last of two keys win.
type jsonlReader struct {
	text    *text
	buf     []byte
	ignored []string
}

func (r *jsonlReader) next(c *cells) (line int, err error) {
	var object []byte
	for len(object) == 0 {
		line = r.text.line
		if r.buf, err = r.text.readLine(r.buf); err != nil {
			return 0, err
		}
		object = bytes.TrimFunc(r.buf, isPadding)
	}
	if err := r.text.charset.check(object); err != nil {
		return 0, &lineError{line: line, err: err, final: true}
	}
	switch {
	case startsArray(object):
		return 0, finalErrorf(line, "this is a JSON array, and JSON Lines has one object on each line; convert it, as in: jq -c '.[]' FILE | durclient import -")
	case string(object) == "{":
		return 0, finalErrorf(line, "the object goes on over several lines, and JSON Lines has one on each; convert it, as in: jq -c . FILE | durclient import -")
	case object[0] != '{':
		err = fmt.Errorf(`%.40q is not an object like {"key":"k","value":"v"}; remove it, pass over a title with --skip-lines, or use --format csv if the file is CSV`, object)
	case !json.Valid(object):
		err = fmt.Errorf("it is not valid JSON: %w", json.Unmarshal(object, new(struct{})))
	default:
		err = r.members(object, c)
	}
	if err != nil {
		return 0, &lineError{line: line, err: err}
	}
	return line, nil
}

// startsArray tells an array of objects from a title in square brackets.
func startsArray(line []byte) bool {
	rest, found := bytes.CutPrefix(line, []byte("["))
	rest = bytes.TrimSpace(rest)
	return found && (len(rest) == 0 || rest[0] == '{' || rest[0] == ']')
}

// members fills c from a valid object.
func (r *jsonlReader) members(object []byte, c *cells) error {
	*c = cells{}
	var seen [fieldCount]bool
	for rest := object[1:]; ; {
		var name, value []byte
		if name, rest = cutValue(rest); len(name) == 0 {
			break
		}
		value, rest = cutValue(rest)
		name, err := textOf(name)
		if err != nil {
			return err
		}
		f, known := fieldNamed(name)
		switch {
		case !known:
			r.ignore(name)
			continue
		case seen[f]:
			return fmt.Errorf("it has %s twice; keep one", fieldNames[f])
		case f == fieldKey && (value[0] == '{' || value[0] == '['):
			return fmt.Errorf("the key is %.40q; it must be a string or a number", value)
		case string(value) != "null":
			if c[f], err = textOf(value); err != nil {
				return fmt.Errorf("%s: %w", fieldNames[f], err)
			}
		}
		seen[f] = true
	}
	if seen[fieldValue] && c[fieldValue] == nil && c[fieldValueBase64] == nil {
		return errors.New(`the value is null, which cannot be stored; write "" for an empty value, or "null" for that text`)
	}
	return nil
}

func (r *jsonlReader) ignore(name []byte) {
	name = name[:min(len(name), maxIgnoredNameBytes)]
	if len(r.ignored) < maxIgnoredNames && !slices.Contains(r.ignored, string(name)) {
		r.ignored = append(r.ignored, string(name))
	}
}

func (r *jsonlReader) passedOver() (titleLines int, names []string) { return 0, r.ignored }

// cutValue cuts the next name or value from the inside of a valid object. At the
// closing brace it is empty.
func cutValue(in []byte) (value, rest []byte) {
	in = bytes.TrimLeft(in, " \t,:")
	for i, depth := 0, 0; ; i++ {
		switch c := in[i]; {
		case c == '"':
			for i++; in[i] != '"'; i++ {
				if in[i] == '\\' {
					i++
				}
			}
		case c == '{', c == '[':
			depth++
		case depth > 0 && (c == '}' || c == ']'):
			depth--
		case depth == 0 && (c == '}' || c == ',' || c == ':' || c == ' ' || c == '\t'):
			return in[:i], in[i:]
		}
	}
}

var jsonEscapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// textOf returns the content of a valid string, and any other value as it was
// written. It decodes in place, which no escape is too short for.
func textOf(value []byte) ([]byte, error) {
	if value[0] != '"' {
		return value, nil
	}
	rest := value[1 : len(value)-1]
	for out := rest[:0]; ; {
		plain, escape, found := bytes.Cut(rest, []byte(`\`))
		if out = append(out, plain...); !found {
			return out, nil
		}
		if escape[0] != 'u' {
			out, rest = append(out, jsonEscapes[escape[0]]), escape[1:]
			continue
		}
		char := hexRune(escape[1:5])
		if rest = escape[5:]; utf16.IsSurrogate(char) {
			half := char
			if char = utf8.RuneError; bytes.HasPrefix(rest, []byte(`\u`)) {
				char, rest = utf16.DecodeRune(half, hexRune(rest[2:6])), rest[6:]
			}
			if char == utf8.RuneError {
				return nil, fmt.Errorf(`\u%x is half of a character; bytes that are not text belong in key_base64 or value_base64`, half)
			}
		}
		out = utf8.AppendRune(out, char)
	}
}

func hexRune(digits []byte) rune {
	n, _ := strconv.ParseUint(string(digits), 16, 16) // the syntax has been checked
	return rune(n)
}
