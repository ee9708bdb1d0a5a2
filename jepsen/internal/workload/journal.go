package workload

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// outcome is written as ok, fail or info.
type outcome history.Outcome

func (o outcome) MarshalText() ([]byte, error) { return []byte(history.Outcome(o).String()), nil }

// span says who ran an operation, when, and how it ended. Times are nanoseconds
// of one monotonic clock.
type span struct {
	Process int           `json:"process"`
	Outcome outcome       `json:"type"`
	Began   time.Duration `json:"began"`
	Ended   time.Duration `json:"ended"`
}

func (s span) ok() bool     { return history.Outcome(s.Outcome) == history.OK }
func (s span) failed() bool { return history.Outcome(s.Outcome) == history.Failed }

// describe puts what an operation did into a line of a witness.
func (s span) describe(format string, args ...any) string {
	return fmt.Sprintf("%.6fs to %.6fs, process %d, %v: %s",
		s.Began.Seconds(), s.Ended.Seconds(), s.Process, history.Outcome(s.Outcome), fmt.Sprintf(format, args...))
}

// journal is a workload's operations. add is safe for concurrent use; the rest
// is for after the run.
type journal[Op any] struct {
	mu  sync.Mutex
	ops []Op
}

func (j *journal[Op]) add(op Op) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.ops = append(j.ops, op)
}

// WriteHistory writes a JSON array with one operation to a line.
func (j *journal[Op]) WriteHistory(w io.Writer) error {
	out := bufio.NewWriterSize(w, 1<<16)
	separator := "\n"
	fmt.Fprint(out, "[")
	for i := range j.ops {
		text, err := json.Marshal(&j.ops[i])
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s%s", separator, text)
		separator = ",\n"
	}
	fmt.Fprint(out, "\n]\n")
	return out.Flush()
}

// groups sorts ops by key, and yields the operations on each key by the time
// at which they ended.
func groups[Op any](ops []Op, place func(Op) (key int64, ended time.Duration)) iter.Seq2[int64, []Op] {
	slices.SortFunc(ops, func(a, b Op) int {
		keyA, endA := place(a)
		keyB, endB := place(b)
		return cmp.Or(cmp.Compare(keyA, keyB), cmp.Compare(endA, endB))
	})
	return func(yield func(int64, []Op) bool) {
		for rest := ops; len(rest) > 0; {
			key, _ := place(rest[0])
			n := slices.IndexFunc(rest, func(op Op) bool { other, _ := place(op); return other != key })
			if n < 0 {
				n = len(rest)
			}
			if !yield(key, rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

// coverage counts what a checker had to go on.
type coverage struct {
	writes, failed, unknown, reads, finalReads int
}

func (v *coverage) count(s span, write, final bool) {
	switch {
	case write && s.ok():
		v.writes++
	case write && s.failed():
		v.failed++
	case write:
		v.unknown++
	case s.ok() && final:
		v.finalReads++
	case s.ok():
		v.reads++
	}
}

// conclude sums up, and doubts a history that could not have shown an anomaly.
func (v *coverage) conclude(check *verdict.Check) {
	check.Summary = fmt.Sprintf("%d writes committed, %d failed, %d unknown; %d reads", v.writes, v.failed, v.unknown, v.reads+v.finalReads)
	if v.writes == 0 || v.reads == 0 {
		check.Doubt("it takes a committed write and a read during the run to decide")
	}
	if v.finalReads == 0 {
		check.Doubt("there were no final reads, so lost writes may have gone unseen")
	}
}

// window hands out the few keys that are in use. Each is retired after a fixed
// number of uses, which keeps its history short.
type window struct {
	uses int

	mu    sync.Mutex
	slots []slot
	next  int64
}

type slot struct {
	key  int64
	used int
}

func newWindow(width, uses int) *window {
	w := &window{uses: uses, slots: make([]slot, width), next: int64(width)}
	for i := range w.slots {
		w.slots[i].key = int64(i)
	}
	return w
}

// pick returns a key in use, and counts that against it if spend is set.
func (w *window) pick(c *Client, spend bool) int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := &w.slots[c.Rand.IntN(len(w.slots))]
	if spend {
		if s.used == w.uses {
			*s = slot{key: w.next}
			w.next++
		}
		s.used++
	}
	return s.key
}

// count returns how many keys there have been. They are numbered from 0.
func (w *window) count() int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.next
}
