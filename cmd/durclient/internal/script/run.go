package script

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// maxResultBytes bounds the results that wait in memory for a commit.
	maxResultBytes = 256 * units.MiB
	// resultBytes is about what a Result takes besides its key and value.
	resultBytes = 80
)

// ErrExpectation is matched by the error of an expect or absent that does not hold.
var ErrExpectation = errors.New("expectation failed")

// Result is what a get, incr or ttl has to show, or one key of a scan.
type Result struct {
	Verb Verb
	Key  string
	// Value is nil for a missing key. That of a ttl is Left as text, or "never".
	Value   []byte
	Expires bool
	Left    time.Duration
}

// Run carries out statements in tx, up to the first that fails. It has no effect
// outside tx, so it can be repeated after a conflict.
func Run(tx *client.Tx, statements []Statement) ([]Result, error) {
	var results []Result
	size := 0
	show := func(r Result) error {
		if size += resultBytes + len(r.Key) + len(r.Value); size > maxResultBytes {
			return fmt.Errorf("%w: the values to print are past the limit of %v", client.ErrTooLarge, units.Bytes(maxResultBytes))
		}
		results = append(results, r)
		return nil
	}
	for i := range statements {
		if err := statements[i].run(tx, show); err != nil {
			return nil, AtLine(statements[i].Line, err)
		}
	}
	return results, nil
}

func (s *Statement) run(tx *client.Tx, show func(Result) error) (err error) {
	result := Result{Verb: s.Verb, Key: s.Key}
	switch s.Verb {
	case Put:
		if s.TTL > 0 {
			return tx.Put(s.Key, []byte(s.Value), client.TTL(s.TTL))
		}
		return tx.Put(s.Key, []byte(s.Value))
	case Del:
		if s.Prefix {
			_, err = DeletePrefix(tx, s.Key)
			return err
		}
		return tx.Delete(s.Key)
	case Expire:
		return s.nameMissing(tx.Expire(s.Key, s.TTL))
	case Persist:
		return s.nameMissing(tx.Persist(s.Key))
	case Scan:
		return s.scan(tx, show)
	case Incr:
		var sum int64
		sum, err = tx.Increment(s.Key, s.Delta)
		result.Value = strconv.AppendInt(nil, sum, 10)
	case TTL:
		err = result.readTTL(tx)
	default:
		if result.Value, err = s.read(tx); s.Verb != Get {
			return err
		}
	}
	if err != nil {
		return err
	}
	return show(result)
}

func (s *Statement) scan(tx *client.Tx, show func(Result) error) error {
	for row, err := range tx.Scan(client.Prefix(s.Key), client.Limit(s.Limit)) {
		if err != nil {
			return err
		}
		if err := show(Result{Verb: Scan, Key: row.Key, Value: append([]byte{}, row.Value...)}); err != nil {
			return err
		}
	}
	return nil
}

// DeletePrefix deletes, within tx, every key that starts with prefix.
func DeletePrefix(tx *client.Tx, prefix string) (count int64, err error) {
	for row, err := range tx.Scan(client.Prefix(prefix), client.KeysOnly()) {
		if err != nil {
			return count, err
		}
		if err := tx.Delete(row.Key); err != nil {
			return count, err
		}
		count++
	}
	return count, nil
}

func (r *Result) readTTL(tx *client.Tx) (err error) {
	switch r.Left, r.Expires, err = tx.TTL(r.Key); {
	case errors.Is(err, client.ErrNotFound):
		return nil
	case r.Expires:
		r.Value = []byte(r.Left.Truncate(time.Millisecond).String())
	default:
		r.Value = []byte("never")
	}
	return err
}

// NotFound is the error for a key that had to exist.
func NotFound(key string) error { return fmt.Errorf("%w: %s", client.ErrNotFound, Excerpt(key)) }

func (s *Statement) nameMissing(err error) error {
	if errors.Is(err, client.ErrNotFound) {
		return NotFound(s.Key)
	}
	return err
}

// read carries out a get, expect or absent.
func (s *Statement) read(tx *client.Tx) (shown []byte, err error) {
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
