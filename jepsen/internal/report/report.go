// Package report presents a run, as text and as one HTML page.
//
// Invariant: the page needs no other file and runs no script, and whatever came
// from a node or a value is shown as text.
package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// Run is everything that is reported. Its times count from one origin.
type Run struct {
	Command string
	// The clients worked from Began to Ended.
	Began, Ended time.Duration
	Checks       []verdict.Check
	Faults       []nemesis.Event
	Events       []testbed.Count
	Errors       map[string]int
	// Intervals follow each other from the origin, each of the same Width.
	Intervals []workload.Interval
	Width     time.Duration
}

// Verdict returns the answer of the whole run.
func (r *Run) Verdict() verdict.Verdict { return verdict.Of(r.Checks) }

// WriteText writes the counts, the checks and, on the last line, the verdict.
func (r *Run) WriteText(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s\n\n", r.Command)
	for _, event := range r.Events {
		fmt.Fprintf(&b, "%9d %s\n", event.N, event.What)
	}
	b.WriteString("\n")
	for _, check := range r.Checks {
		fmt.Fprintln(&b, check)
	}
	fmt.Fprintf(&b, "\nthe run is %v\n", r.Verdict())
	_, err := io.WriteString(w, strings.Map(func(c rune) rune {
		if unicode.IsControl(c) && c != '\n' && c != '\t' {
			return unicode.ReplacementChar
		}
		return c
	}, b.String()))
	return err
}

//go:embed report.html
var pageSource string

var page = template.Must(template.New("report").Funcs(template.FuncMap{
	"seconds": func(d time.Duration) string { return fmt.Sprintf("%.1f s", d.Seconds()) },
}).Parse(pageSource))

// WriteHTML writes the page.
func (r *Run) WriteHTML(w io.Writer) error {
	return page.Execute(w, struct {
		*Run
		Timeline timeline
	}{r, r.timeline()})
}
