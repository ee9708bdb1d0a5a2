package script

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/units"
)

// maxResultBytes bounds the values that wait in memory for a commit.
const maxResultBytes = 256 * units.MiB

// ErrExpectation is matched by the error of an expect or absent that does not hold.
var ErrExpectation = errors.New("expectation failed")

// Result is what a get or incr has to show. Value is nil for a missing key.
type Result struct {
	Key   string
	Value []byte
}

// Run carries out statements in tx, up to the first that fails. It has no effect
// outside tx, so it can be repeated after a conflict.
func Run(tx *client.Tx, statements []Statement) ([]Result, error) {
	var results []Result
	size := 0
	for i := range statements {
		s := &statements[i]
		value, err := s.run(tx)
		if err != nil {
			return nil, AtLine(s.Line, err)
		}
		if size += len(value); size > maxResultBytes {
			return nil, AtLine(s.Line, fmt.Errorf("%w: the values to print are past the limit of %v", client.ErrTooLarge, units.Bytes(maxResultBytes)))
		}
		if s.Verb == Get || s.Verb == Incr {
			results = append(results, Result{Key: s.Key, Value: value})
		}
	}
	return results, nil
}

func (s *Statement) run(tx *client.Tx) (shown []byte, err error) {
	switch s.Verb {
	case Put:
		return nil, tx.Put(s.Key, []byte(s.Value))
	case Del:
		return nil, tx.Delete(s.Key)
	case Incr:
		sum, err := tx.Increment(s.Key, s.Delta)
		return strconv.AppendInt(nil, sum, 10), err
	}
	value, err := tx.Get(s.Key)
	switch {
	case err != nil && !errors.Is(err, client.ErrNotFound):
		return nil, err
	case s.Verb == Get:
		return value, nil
	case s.Verb == Absent && value != nil:
		return nil, fmt.Errorf("%w: key %s exists, and holds %s", ErrExpectation, Excerpt(s.Key), Excerpt(string(value)))
	case s.Verb == Expect && value == nil:
		return nil, fmt.Errorf("%w: key %s does not exist", ErrExpectation, Excerpt(s.Key))
	case s.Verb == Expect && string(value) != s.Value:
		return nil, fmt.Errorf("%w: key %s holds %s, not %s", ErrExpectation, Excerpt(s.Key), Excerpt(string(value)), Excerpt(s.Value))
	}
	return nil, nil
}

// Excerpt quotes the start of a key or value, for a message.
func Excerpt(text string) string {
	const limit = 64
	if len(text) > limit {
		return fmt.Sprintf("%q... (%d bytes)", text[:limit], len(text))
	}
	return strconv.Quote(text)
}
