package history

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// Decode reads a history in the JSON form that Encode writes: an array of
// operations in increasing order of index, such as
//
//	{"index": 0, "process": 1, "type": "invoke", "value": [["append", 7, 2], ["r", 7, null]]}
//	{"index": 1, "process": 1, "type": "ok", "value": [["append", 7, 2], ["r", 7, [1, 2]]]}
//
// The type is invoke, ok, fail or info. Keys and elements are integers, and a
// null list in an ok is an empty one. Any operation may have a "time" in
// nanoseconds, and an invocation may have "strict": true. Other fields, and
// operations of the process "nemesis", are skipped.
//
// Decode holds the text of one operation at a time.
func Decode(r io.Reader) (History, error) {
	in := json.NewDecoder(r)
	switch token, err := in.Token(); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("input is empty; want a JSON array of operations")
	case err != nil:
		return nil, fmt.Errorf("want a JSON array of operations: %w", err)
	case token != json.Delim('['):
		return nil, errors.New("want a JSON array of operations")
	}
	d := decoder{in: in, pairs: newPairer(), lastIndex: -1}
	for n := 1; in.More(); n++ {
		offset := in.InputOffset()
		if err := d.next(); err != nil {
			return nil, fmt.Errorf("operation %d, near byte %d: %w", n, offset, err)
		}
	}
	if _, err := in.Token(); err != nil {
		return nil, fmt.Errorf("the array of operations is not closed: %w", err)
	}
	end := in.InputOffset()
	if _, err := in.Token(); !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("input goes on after the array ends at byte %d", end)
	}
	return d.pairs.txns, nil
}

type operation struct {
	Index   *int64          `json:"index"`
	Time    time.Duration   `json:"time"`
	Process json.RawMessage `json:"process"`
	Type    string          `json:"type"`
	Strict  bool            `json:"strict"`
	Value   json.RawMessage `json:"value"`
}

type decoder struct {
	in        *json.Decoder
	pairs     *pairer
	steps     stepParser
	lastIndex int64
}

func (d *decoder) next() error {
	var op operation
	if err := d.in.Decode(&op); err != nil {
		return inOurTerms(err)
	}
	if string(op.Process) == `"nemesis"` {
		return nil
	}
	process, err := strconv.Atoi(string(op.Process))
	switch {
	case err != nil:
		return errors.New(`"process" is missing or not an integer`)
	case op.Index == nil || *op.Index < 0:
		return errors.New(`"index" is missing or negative`)
	case *op.Index <= d.lastIndex:
		return fmt.Errorf("index %d follows index %d; indexes must increase", *op.Index, d.lastIndex)
	}
	d.lastIndex = *op.Index
	at := Stamp{Index: *op.Index, Time: op.Time}

	switch op.Type {
	case "fail":
		return d.pairs.complete(process, at, Failed, nil)
	case "info":
		return d.pairs.complete(process, at, Unknown, nil)
	case "invoke", "ok":
		steps, err := d.steps.parse(op.Value)
		if err != nil {
			return err
		}
		if op.Type == "ok" {
			return d.pairs.complete(process, at, OK, steps)
		}
		return d.pairs.invoke(process, at, op.Strict, steps)
	default:
		return fmt.Errorf(`"type" is %.20q; want invoke, ok, fail or info`, op.Type)
	}
}

// inOurTerms replaces messages that name Go types, which mean nothing to the
// author of a file.
func inOurTerms(err error) error {
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case !ok:
		return err
	case mismatch.Field == "":
		return fmt.Errorf("found a JSON %s; want an object", mismatch.Value)
	default:
		return fmt.Errorf("%q cannot be a JSON %s", mismatch.Field, mismatch.Value)
	}
}
