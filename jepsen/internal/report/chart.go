package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// The drawings' sizes, in SVG units. The template leaves room around them for labels.
const (
	plotWidth  = 960
	plotHeight = 180
	laneHeight = 16
)

// timeline is the drawings, which share one time axis.
type timeline struct {
	Width, Height int
	Ticks         []tick
	// Faults and Anomalies are marked on every chart.
	Faults, Anomalies []mark
	Charts            []chart
	Lanes             []lane
	LanesHeight       int
}

type tick struct {
	At    float64
	Label string
}

type mark struct {
	X, Width float64
	Title    string
	Missed   bool
}

type chart struct {
	Title  string
	Ticks  []tick
	Series []series
}

type series struct{ Name, Class, Path string }

// lane has the injections of one fault.
type lane struct {
	Name  string
	Y     int
	Marks []mark
}

func round(v float64) float64 { return math.Round(v*10) / 10 }

func (r *Run) x(t time.Duration) float64 {
	return round(plotWidth * min(1, max(0, float64(t-r.Began)/float64(max(r.Ended-r.Began, 1)))))
}

func (r *Run) timeline() timeline {
	t := timeline{Width: plotWidth, Height: plotHeight, Charts: []chart{r.throughput(), r.latency()}}
	step := time.Duration(niceStep((r.Ended-r.Began).Seconds()/10) * float64(time.Second))
	for at := r.Began.Truncate(step) + step; at <= r.Ended; at += step {
		t.Ticks = append(t.Ticks, tick{r.x(at), fmt.Sprintf("%g s", at.Seconds())})
	}
	for _, event := range r.Faults {
		m := mark{X: r.x(event.Began), Title: strings.Join(strings.Fields(event.String()), " "), Missed: event.Effect == ""}
		m.Width = max(1, round(r.x(event.Ended)-m.X))
		i := slices.IndexFunc(t.Lanes, func(l lane) bool { return l.Name == event.Fault })
		if i < 0 {
			i = len(t.Lanes)
			t.Lanes = append(t.Lanes, lane{Name: event.Fault, Y: i * laneHeight})
		}
		t.Faults, t.Lanes[i].Marks = append(t.Faults, m), append(t.Lanes[i].Marks, m)
	}
	t.LanesHeight = len(t.Lanes) * laneHeight
	for _, check := range r.Checks {
		for _, witness := range check.Witnesses {
			t.Anomalies = append(t.Anomalies, mark{X: r.x(witness.At), Title: check.Name + ": " + witness.Kind})
		}
	}
	return t
}

// niceStep rounds up to 1, 2 or 5 times a power of ten, and to at least 1.
func niceStep(least float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, digit := range []float64{1, 2, 5} {
			if digit*power >= least {
				return digit * power
			}
		}
	}
}

// path joins the heights, from 0 to 1, of the intervals that lie within the run.
// It leaves a gap where height is NaN.
func (r *Run) path(height func(*workload.Interval) float64) string {
	var b strings.Builder
	gap := true
	for i := range r.Intervals {
		start, h := time.Duration(i)*r.Width, height(&r.Intervals[i])
		if start < r.Began || start+r.Width > r.Ended || math.IsNaN(h) {
			gap = true
			continue
		}
		x, y := r.x(start+r.Width/2), round(plotHeight*(1-min(1, max(0, h))))
		if gap { // a line of no length shows a point that stands alone
			fmt.Fprintf(&b, "M%g %g", x, y)
		}
		fmt.Fprintf(&b, "L%g %g", x, y)
		gap = false
	}
	return b.String()
}

func (r *Run) throughput() chart {
	counts := []struct {
		name, class string
		of          func(*workload.Interval) int
	}{
		{"reads", "read", func(i *workload.Interval) int { return i.OK[workload.Read].Count() }},
		{"commits", "update", func(i *workload.Interval) int { return i.OK[workload.Update].Count() }},
		{"failed", "failed", func(i *workload.Interval) int { return i.Failed }},
		{"unknown", "unknown", func(i *workload.Interval) int { return i.Unknown }},
	}
	peak := 0
	for i := range r.Intervals {
		for _, count := range counts {
			peak = max(peak, count.of(&r.Intervals[i]))
		}
	}
	rate := float64(peak) / max(r.Width, 1).Seconds()
	step := niceStep(rate / 5)
	top := step * max(1, math.Ceil(rate/step))
	c := chart{Title: "Transactions per second"}
	for at := 0.0; at <= top; at += step {
		c.Ticks = append(c.Ticks, tick{round(plotHeight * (1 - at/top)), fmt.Sprintf("%.0f", at)})
	}
	for _, count := range counts {
		c.Series = append(c.Series, series{count.name, count.class, r.path(func(i *workload.Interval) float64 {
			return float64(count.of(i)) / r.Width.Seconds() / top
		})})
	}
	return c
}

func (r *Run) latency() chart {
	const lowest = 100 * time.Microsecond
	labels := []string{"0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s"}
	decades := float64(len(labels) - 1)
	c := chart{Title: "Latency of successful transactions"}
	for i, label := range labels {
		c.Ticks = append(c.Ticks, tick{round(plotHeight * (1 - float64(i)/decades)), label})
	}
	for _, class := range []workload.Class{workload.Read, workload.Update} {
		for _, q := range []struct {
			name, class string
			share       float64
		}{{"median", "", 0.5}, {"99th percentile", " tail", 0.99}} {
			c.Series = append(c.Series, series{class.String() + ", " + q.name, class.String() + q.class, r.path(func(i *workload.Interval) float64 {
				if i.OK[class].Count() == 0 {
					return math.NaN()
				}
				return math.Log10(float64(i.OK[class].Quantile(q.share))/float64(lowest)) / decades
			})})
		}
	}
	return c
}
