package workload

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const setPrefix = "set/"

type setAction string

const (
	setAdd    setAction = "add"
	setRemove setAction = "remove"
	setFind   setAction = "find"
)

// setOp is about one element, which is a key of its own. An element is added
// once, and removed at most once, after its addition was acknowledged. Both are
// blind writes, so no conflict hides a second application.
type setOp struct {
	span
	Action  setAction `json:"action"`
	Element int64     `json:"element"`
	Found   bool      `json:"found,omitempty"`
	Final   bool      `json:"final,omitempty"`
}

func (op setOp) String() string {
	if op.Action == setFind {
		return op.describe("strict read of %d; found: %t", op.Element, op.Found)
	}
	return op.describe("%s %d", op.Action, op.Element)
}

type set struct {
	journal[setOp]
	elements atomic.Int64
}

func newSet(time.Time) Workload { return new(set) }

func (s *set) Step(ctx context.Context, c *Client) {
	if c.Reader || c.oneIn(4) {
		reach := []int64{4, 100, 1 << 40}[c.Rand.IntN(3)]
		newest := s.elements.Load()
		s.find(ctx, c, newest-c.Rand.Int64N(min(reach, newest+1)))
		return
	}
	element := s.elements.Add(1) - 1
	if s.change(ctx, c, setAdd, element, 1) && c.oneIn(2) {
		s.change(ctx, c, setRemove, element, 0)
	}
}

func (s *set) change(ctx context.Context, c *Client, action setAction, element, value int64) (acknowledged bool) {
	op := setOp{Action: action, Element: element}
	op.span = c.attempt(Update, func() error {
		return c.DB.Update(ctx, func(tx *client.Tx) error { return putNumber(tx, keyName(setPrefix, element), value) })
	})
	s.add(op)
	return op.ok()
}

func (s *set) find(ctx context.Context, c *Client, element int64) {
	op := setOp{Action: setFind, Element: element}
	op.span = c.attempt(Read, func() error {
		return c.DB.View(ctx, func(tx *client.Tx) error {
			value, err := getNumber(tx, keyName(setPrefix, element))
			op.Found = value != 0
			return err
		}, client.Strict())
	})
	s.add(op)
}

func (s *set) Finish(ctx context.Context, c *Client) error {
	return c.readAll(ctx, setPrefix, s.elements.Load(), func(at span, first int64, values [][]int64) {
		for i, value := range values {
			s.add(setOp{span: at, Action: setFind, Element: first + int64(i), Found: value != nil, Final: true})
		}
	})
}

// Check wants an element to be there from its addition to its removal, and at no
// other time.
func (s *set) Check() (check verdict.Check) {
	var seen coverage
	for _, ops := range groups(s.ops, func(op setOp) (int64, time.Duration) { return op.Element, op.Ended }) {
		for _, op := range ops {
			seen.count(op.span, op.Action != setFind, op.Final)
		}
		checkElement(&check, ops)
	}
	seen.conclude(&check)
	return check
}

func checkElement(check *verdict.Check, ops []setOp) {
	// proof is the first to show that the element was added.
	var add, remove, proof *setOp
	for i := range ops {
		op := &ops[i]
		if proof == nil && op.ok() && (op.Action == setAdd || op.Found) {
			proof = op
		}
		if op.Action == setAdd {
			add = op
		} else if op.Action == setRemove && !op.failed() {
			remove = op
		}
	}
	for _, op := range ops {
		switch {
		case op.Action != setFind || !op.ok():
		case !op.Found:
			if proof != nil && proof.Ended < op.Began && (remove == nil || remove.Began > op.Ended) {
				check.Anomaly("lost-write", op.Ended, "an element is gone that was not removed\n%v\n%v", proof, op)
			}
		case add == nil || add.Began > op.Ended:
			check.Anomaly("unwritten", op.Ended, "an element is there that nobody had added\n%v", op)
		case add.failed():
			check.Anomaly("failed-write-applied", op.Ended, "an element is there although its addition failed\n%v\n%v", add, op)
		case remove != nil && remove.ok() && remove.Ended < op.Began:
			check.Anomaly("resurrected", op.Ended, "an element is there after its removal\n%v\n%v\n%v", add, remove, op)
		}
	}
}
