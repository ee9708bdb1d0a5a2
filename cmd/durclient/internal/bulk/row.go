// Package bulk moves rows between a cluster and CSV or JSON Lines files, in memory
// that does not grow with the file.
//
// What an export writes, an import reads back exactly. An import guesses nothing
// that could change a key or a value: where a file has two readings, the error
// names the durclient flag that chooses one.
package bulk

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// row is one key of a file. Its slices are valid until the next row is read.
type row struct {
	key, value []byte
	// At most one of these is set.
	deadline time.Time
	ttl      time.Duration
	line     int // on which it starts
}

// field is a CSV column, or a member of a JSON object, that has a meaning.
type field int

// Exports have the fields before fieldTTL, in this order.
const (
	fieldKey field = iota
	fieldValue
	fieldExpiresAt
	fieldKeyBase64
	fieldValueBase64
	fieldTTL
	fieldCount
)

var fieldNames = [fieldCount]string{"key", "value", "expires_at", "key_base64", "value_base64", "ttl"}

// fieldNamed takes "Expires At" and "expiresAt" for expires_at.
func fieldNamed(name []byte) (field, bool) {
	var buf [len("valuebase64")]byte
	letters := buf[:0]
	for _, c := range bytes.TrimFunc(name, isPadding) {
		if c == '_' || c == '-' || c == ' ' {
			if len(letters) == 0 { // _key is another column
				return 0, false
			}
			continue
		}
		if len(letters) == len(buf) {
			return 0, false
		}
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		letters = append(letters, c)
	}
	f, known := fieldsByLetters[string(letters)]
	return f, known
}

var fieldsByLetters = func() map[string]field {
	fields := map[string]field{}
	for f, name := range fieldNames {
		fields[strings.ReplaceAll(name, "_", "")] = field(f)
	}
	return fields
}()

// isPadding includes the end-of-file mark of DOS.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == 0x1a }

func isBlank(text []byte) bool { return len(bytes.TrimLeftFunc(text, isPadding)) == 0 }

// cells is the text of a row's fields. One that the row lacks is nil.
type cells [fieldCount][]byte

// row gives the cells their meaning. A time without an offset is in zone.
func (c *cells) row(zone *time.Location) (r row, err error) {
	if r.key, err = c.bytes(fieldKey, fieldKeyBase64); err != nil {
		return r, err
	}
	if r.value, err = c.bytes(fieldValue, fieldValueBase64); err != nil {
		return r, err
	}
	if err := kv.CheckKey(len(r.key)); err != nil {
		return r, err
	}
	if err := kv.CheckValue(len(r.value)); err != nil {
		return r, err
	}
	deadline, ttl := bytes.TrimSpace(c[fieldExpiresAt]), bytes.TrimSpace(c[fieldTTL])
	switch {
	case len(deadline) > 0 && len(ttl) > 0:
		err = errors.New("it has both expires_at and ttl; keep one")
	case len(deadline) > 0:
		r.deadline, err = parseDeadline(string(deadline), zone)
	case len(ttl) > 0:
		if r.ttl, err = ParseTTL(string(ttl)); err != nil {
			err = fmt.Errorf("%w; leave it empty for a key that never expires", err)
		}
	}
	return r, err
}

func (c *cells) bytes(plain, encoded field) ([]byte, error) {
	switch {
	case c[plain] == nil && c[encoded] == nil:
		return nil, fmt.Errorf("it has no %s; every row needs a key and a value", fieldNames[plain])
	case len(c[encoded]) == 0:
		return c[plain], nil
	case len(c[plain]) > 0:
		return nil, fmt.Errorf("it has both %s and %s; keep one", fieldNames[plain], fieldNames[encoded])
	}
	decoded, err := base64.StdEncoding.AppendDecode(nil, bytes.TrimSpace(c[encoded]))
	if err != nil {
		return nil, fmt.Errorf("%s %.32q is not standard, padded base64; text belongs in %s", fieldNames[encoded], c[encoded], fieldNames[plain])
	}
	return decoded, nil
}

// lineError is a fault of one row or line.
type lineError struct {
	line int
	err  error
	// final says that the rest of the file cannot be told apart into rows, or
	// would only repeat the complaint.
	final bool
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }
func (e *lineError) Unwrap() error { return e.err }

func finalErrorf(line int, format string, args ...any) error {
	return &lineError{line: line, err: fmt.Errorf(format, args...), final: true}
}
