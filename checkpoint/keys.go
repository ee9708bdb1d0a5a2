package checkpoint

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// The keys of the store:
//
//	"c"                                   cluster.Config
//	'd' key 0x00 0x01 ^version deadline   a row: [value], or nothing for a delete
//	"p"                                   cluster.Position
//	'w' version                           the window's records up to that version
//	'x' deadline, then a row's key        nothing; one for each row with a deadline
//
// Within a key 0x00 is written as 0x00 0xff. So rows sort by key, and within a
// key from the newest version to the oldest. The deadline is in the key so that
// collection need not read values.
var (
	configKey   = []byte("c")
	positionKey = []byte("p")

	firstRow, endOfRows           = []byte("d"), []byte("e")
	firstDeadline, endOfDeadlines = []byte("x"), []byte("y")
	firstKey, endOfKeys           = []byte("a"), []byte("z")
	endOfWindow                   = windowKey(math.MaxUint64)
)

const (
	numberBytes = 8
	// minRowKeyBytes has the tag, a key of one byte and its terminator.
	minRowKeyBytes = 4 + 2*numberBytes
)

func windowKey(last kv.Version) []byte {
	return binary.BigEndian.AppendUint64([]byte{'w'}, uint64(last))
}

// appendPrefix appends what all versions of key have in common.
func appendPrefix(dst, key []byte) []byte {
	dst = append(dst, 'd')
	for {
		before, after, found := bytes.Cut(key, []byte{0})
		if dst = append(dst, before...); !found {
			return append(dst, 0, 1)
		}
		dst, key = append(dst, 0, 0xff), after
	}
}

// appendEnd appends what comes after all versions of the key with prefix, and before any other key.
func appendEnd(dst, prefix []byte) []byte {
	return append(append(dst, prefix[:len(prefix)-1]...), 2)
}

// prefixEndingAt undoes appendEnd, if bound came from it.
func prefixEndingAt(bound []byte) (prefix []byte, ok bool) {
	if key, ok := bytes.CutSuffix(bound, []byte{0, 2}); ok {
		return slices.Concat(key, []byte{0, 1}), true
	}
	return nil, false
}

func appendVersion(prefix []byte, version kv.Version) []byte {
	return binary.BigEndian.AppendUint64(prefix, ^uint64(version))
}

func appendRowKey(dst, key []byte, version kv.Version, deadline kv.Time) []byte {
	return binary.BigEndian.AppendUint64(appendVersion(appendPrefix(dst, key), version), uint64(deadline))
}

// splitRowKey takes a row's key apart. Every key that enters the store is at
// least minRowKeyBytes long.
func splitRowKey(rowKey []byte) (prefix []byte, version kv.Version, deadline kv.Time) {
	at := len(rowKey) - 2*numberBytes
	return rowKey[:at], kv.Version(^binary.BigEndian.Uint64(rowKey[at:])), kv.Time(binary.BigEndian.Uint64(rowKey[at+numberBytes:]))
}

// rowBounds returns the store's keys between which a range's rows lie.
func rowBounds(keys kv.Range) (first, end []byte) {
	first, end = firstRow, endOfRows
	if len(keys.Start) > 0 {
		first = appendPrefix(nil, keys.Start)
	}
	if len(keys.End) > 0 {
		end = appendPrefix(nil, keys.End)
	}
	return first, end
}

func deadlineKey(rowKey []byte) []byte {
	return slices.Concat(firstDeadline, rowKey[len(rowKey)-numberBytes:], rowKey)
}

func splitDeadlineKey(key []byte) (deadline kv.Time, prefix []byte, version kv.Version) {
	prefix, version, deadline = splitRowKey(key[len(firstDeadline)+numberBytes:])
	return deadline, prefix, version
}

// appendKey appends the user's key of a prefix.
func appendKey(dst, prefix []byte) []byte {
	escaped := prefix[1 : len(prefix)-2]
	for {
		before, after, found := bytes.Cut(escaped, []byte{0, 0xff})
		if dst = append(dst, before...); !found {
			return dst
		}
		dst, escaped = append(dst, 0), after
	}
}

// storedValue is the value of a row that is not a delete.
type storedValue struct{ value []byte }

func (v *storedValue) Encode(w *codec.Writer) {
	w.Array(1)
	w.Bytes(v.value)
}

func (v *storedValue) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	v.value = r.Bytes()
	r.Skip(extra)
}
