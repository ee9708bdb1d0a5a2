package bulk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\ufeff"

// charset is a file's text encoding.
type charset struct {
	name string
	// encoding is nil if the bytes need no conversion.
	encoding encoding.Encoding
}

var (
	plainUTF8 = charset{name: "UTF-8"}
	rawBytes  = charset{name: "binary"}
	utf16LE   = charset{"UTF-16LE", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)}
	utf16BE   = charset{"UTF-16BE", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)}
)

// The mark of UTF-32LE starts with that of UTF-16LE, so it comes first.
var marks = []struct {
	prefix string
	charset
}{
	{byteOrderMark, plainUTF8},
	{"\xff\xfe\x00\x00", charset{"UTF-32LE", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)}},
	{"\x00\x00\xfe\xff", charset{"UTF-32BE", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)}},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
}

var notText = []struct{ prefix, advice string }{
	{"PK\x03\x04", "a spreadsheet workbook or a zip archive; save it as CSV, or unpack it"},
	{"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"},
	{"\x1f\x8b", "compressed with gzip; unpack it, as in: gzip -dc FILE | durclient import -"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it, as in: zstd -dc FILE | durclient import -"},
}

func charsetNamed(name string) (charset, error) {
	if strings.EqualFold(name, rawBytes.name) {
		return rawBytes, nil
	}
	found, err := ianaindex.IANA.Encoding(name)
	if err != nil || found == nil {
		found, err = htmlindex.Get(name)
	}
	switch {
	case name == "" || found == unicode.UTF8:
		return plainUTF8, nil
	case err != nil || found == encoding.Replacement:
		return charset{}, fmt.Errorf("--encoding %q is unknown; use a name such as utf-8, utf-16le, windows-1252 or shift_jis, or binary", name)
	}
	return charset{name, found}, nil
}

// decode returns in as UTF-8 without a byte-order mark.
func decode(in io.Reader, name string) (*text, error) {
	set, err := charsetNamed(name)
	if err != nil {
		return nil, err
	}
	t := newText(in)
	start := t.peek(8)
	for _, kind := range notText {
		if bytes.HasPrefix(start, []byte(kind.prefix)) {
			return nil, errors.New("the file is " + kind.advice)
		}
	}
	// No header or JSON object starts with NULs in every other byte.
	if name == "" && len(start) >= 4 {
		switch zeros := [4]bool{start[0] == 0, start[1] == 0, start[2] == 0, start[3] == 0}; zeros {
		case [4]bool{false, true, false, true}:
			set = utf16LE
		case [4]bool{true, false, true, false}:
			set = utf16BE
		}
	}
	for _, mark := range marks {
		if set.name != rawBytes.name && bytes.HasPrefix(start, []byte(mark.prefix)) {
			set = mark.charset
			break
		}
	}
	if set.encoding != nil {
		t = newText(set.encoding.NewDecoder().Reader(t))
	}
	t.charset = set
	for t.skip(byteOrderMark) { // tools that add a mark do not look for one first
	}
	return t, nil
}

// check refuses decoded text that did not come from valid input. The decoders
// have no other sign of that than U+FFFD.
func (c charset) check(decoded []byte) error {
	switch {
	case c.encoding != nil && bytes.ContainsRune(decoded, utf8.RuneError):
		return fmt.Errorf("it has bytes that are not %s, or the character U+FFFD that stands for such bytes; name the right encoding with --encoding, or save the file as UTF-8", c.name)
	case c.name == plainUTF8.name && !utf8.Valid(decoded):
		return errors.New("the text is not UTF-8; name its encoding, as in --encoding windows-1252, or keep the bytes as they are with --encoding binary")
	}
	return nil
}
