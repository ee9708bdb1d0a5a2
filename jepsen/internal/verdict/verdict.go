// Package verdict holds what the checks of a run found.
//
// Invariant: a check is valid only if it has neither an anomaly nor a doubt, and
// an anomaly outranks any doubt.
package verdict

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/listappend"
)

// Verdict is the answer of one check, or of a whole run.
type Verdict = listappend.Verdict

// The possible answers.
const (
	Undecided = listappend.Undecided
	Valid     = listappend.Valid
	Invalid   = listappend.Invalid
)

// Check is the result of one check. It is not safe for concurrent use.
type Check struct {
	Name string
	// Summary says how much was examined.
	Summary string
	// Doubts say why the absence of anomalies would prove nothing.
	Doubts []string
	// Counts has the number of anomalies by kind, and Witnesses the first few of each.
	Counts    map[string]int
	Witnesses []Witness
}

// Witness is the evidence for one anomaly.
type Witness struct {
	Kind string
	// At is when it showed, counted from the start of the run.
	At   time.Duration
	Text string
}

// Anomaly counts an anomaly, and describes it unless there are enough of its kind.
func (c *Check) Anomaly(kind string, at time.Duration, format string, args ...any) {
	if c.Counts == nil {
		c.Counts = map[string]int{}
	}
	if c.Counts[kind]++; c.Counts[kind] <= listappend.MaxWitnesses {
		c.Witnesses = append(c.Witnesses, Witness{Kind: kind, At: at, Text: fmt.Sprintf(format, args...)})
	}
}

// Doubt keeps the check from being valid.
func (c *Check) Doubt(format string, args ...any) {
	c.Doubts = append(c.Doubts, fmt.Sprintf(format, args...))
}

// Kinds returns the sorted kinds of the anomalies.
func (c Check) Kinds() []string { return slices.Sorted(maps.Keys(c.Counts)) }

// Verdict returns the check's answer.
func (c Check) Verdict() Verdict {
	switch {
	case len(c.Counts) > 0:
		return Invalid
	case len(c.Doubts) > 0:
		return Undecided
	}
	return Valid
}

// String returns the answer on one line, followed by the doubts and by one
// witness of each kind.
func (c Check) String() string {
	lines := []string{fmt.Sprintf("%-9v %-9s %s", c.Verdict(), c.Name, c.Summary)}
	lines = append(lines, c.Doubts...)
	for _, kind := range c.Kinds() {
		first := slices.IndexFunc(c.Witnesses, func(w Witness) bool { return w.Kind == kind })
		lines = append(lines, fmt.Sprintf("%s (%d found): %s", kind, c.Counts[kind], c.Witnesses[first].Text))
	}
	return strings.ReplaceAll(strings.Join(lines, "\n"), "\n", "\n    ")
}

// Of returns the answer of all the checks together. No checks decide nothing.
func Of(checks []Check) Verdict {
	has := func(v Verdict) bool {
		return slices.ContainsFunc(checks, func(c Check) bool { return c.Verdict() == v })
	}
	switch {
	case has(Invalid):
		return Invalid
	case has(Undecided) || len(checks) == 0:
		return Undecided
	}
	return Valid
}
