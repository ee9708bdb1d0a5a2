package workload

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// Class tells read-only transactions from updates.
type Class uint8

// The classes.
const (
	Read Class = iota
	Update
)

func (c Class) String() string { return [...]string{"read", "update"}[c] }

// expectedErrors are those that faults may cause. The first match names an error.
var expectedErrors = []error{
	client.ErrOutcomeUnknown, client.ErrTooOld, client.ErrUnavailable, client.ErrOverloaded,
	client.ErrConflict, context.DeadlineExceeded, context.Canceled,
}

// Meter is the run's clock, and counts its transactions as they end. It is safe
// for concurrent use.
type Meter struct {
	origin time.Time
	width  time.Duration
	total  atomic.Int64

	mu        sync.Mutex
	intervals []Interval
	errors    map[failure]int
	check     verdict.Check
}

type failure struct {
	class Class
	err   error
}

// Interval counts the transactions that ended within one stretch of the run.
type Interval struct {
	Failed, Unknown int
	// OK has the latencies of those that succeeded, by Class.
	OK [2]Histogram
}

// NewMeter returns a meter whose times count from origin, in intervals of width.
func NewMeter(origin time.Time, width time.Duration) *Meter {
	return &Meter{origin: origin, width: width, errors: map[failure]int{}, check: verdict.Check{Name: "errors"}}
}

// Now returns the time since the run began.
func (m *Meter) Now() time.Duration { return time.Since(m.origin) }

// Total returns the number of transactions so far, whatever their outcome.
func (m *Meter) Total() int64 { return m.total.Load() }

func (m *Meter) record(class Class, s span, err error) {
	m.total.Add(1)
	m.mu.Lock()
	defer m.mu.Unlock()
	at := int(s.Ended / m.width)
	for len(m.intervals) <= at {
		m.intervals = append(m.intervals, Interval{})
	}
	switch interval := &m.intervals[at]; {
	case s.ok():
		interval.OK[class].Add(s.Ended - s.Began)
		return
	case s.failed():
		interval.Failed++
	default:
		interval.Unknown++
	}
	if i := slices.IndexFunc(expectedErrors, func(kind error) bool { return errors.Is(err, kind) }); i >= 0 {
		m.errors[failure{class, expectedErrors[i]}]++
	} else {
		m.check.Anomaly("unexpected-error", s.Ended, "%s", s.describe("%v: %v", class, err))
	}
}

// Intervals returns the counts over time, and the width of an interval.
func (m *Meter) Intervals() ([]Interval, time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.intervals), m.width
}

// Succeeded returns how many transactions of a class have succeeded.
func (m *Meter) Succeeded(class Class) (n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range m.intervals {
		n += m.intervals[i].OK[class].Count()
	}
	return n
}

// Errors returns the number of transactions by class and error.
func (m *Meter) Errors() map[string]int {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts := map[string]int{}
	for f, n := range m.errors {
		counts[fmt.Sprintf("%v: %v", f.class, f.err)] = n
	}
	return counts
}

// TooOld returns how many transactions outlasted the history or the window.
func (m *Meter) TooOld() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.errors[failure{Read, client.ErrTooOld}] + m.errors[failure{Update, client.ErrTooOld}]
}

// Check reports the errors that no fault explains, garbled values among them.
func (m *Meter) Check() verdict.Check {
	m.mu.Lock()
	defer m.mu.Unlock()
	check, expected := m.check, 0
	for n := range maps.Values(m.errors) {
		expected += n
	}
	check.Summary = fmt.Sprintf("%d transactions ended with a documented error", expected)
	return check
}

// Histogram counts latencies from 1 µs to a minute, to within a tenth.
type Histogram [26 * stepsPerDoubling]uint32

const stepsPerDoubling = 4

// Add counts one latency.
func (h *Histogram) Add(latency time.Duration) {
	step := int(stepsPerDoubling * math.Log2(max(1, float64(latency.Microseconds()))))
	h[min(step, len(h)-1)]++
}

// Count returns how many latencies were added.
func (h *Histogram) Count() (n int) {
	for _, count := range h {
		n += int(count)
	}
	return n
}

// Quantile returns the latency that the share q of them did not exceed, or 0 if
// there are none.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := q * float64(h.Count())
	for step, count := range h {
		if rank -= float64(count); count > 0 && rank <= 0 {
			return time.Duration(math.Exp2((float64(step)+0.5)/stepsPerDoubling) * float64(time.Microsecond))
		}
	}
	return 0
}
