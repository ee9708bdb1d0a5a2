package compare

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"
)

// Report is what a comparison measured.
type Report struct {
	// Release is the commit that ran under that name, if one did.
	Release string      `json:"release,omitempty"`
	Cells   []Cell      `json:"rows"`
	Pauses  []Pause     `json:"pauses"`
	Memory  []Footprint `json:"memory"`
}

// Cell is one system on one workload: medians over the rounds, and the spread of the rate.
type Cell struct {
	Row       string  `json:"row"`
	System    string  `json:"system"`
	PerSecond float64 `json:"txn_per_second"`
	Slowest   float64 `json:"slowest_round"`
	Fastest   float64 `json:"fastest_round"`
	ReadP50   float64 `json:"read_p50_ms"`
	ReadP99   float64 `json:"read_p99_ms"`
	UpdateP50 float64 `json:"update_p50_ms"`
	UpdateP99 float64 `json:"update_p99_ms"`
	// CPU is each process's microseconds for a transaction.
	CPU map[string]float64 `json:"cpu_us_per_txn"`
}

func summarize(row, system string, samples []sample) Cell {
	sorted := func(of func(sample) float64) (values []float64) {
		for _, s := range samples {
			values = append(values, of(s))
		}
		slices.Sort(values)
		return values
	}
	ms := func(of func(sample) time.Duration) float64 {
		return median(sorted(func(s sample) float64 { return of(s).Seconds() * 1e3 }))
	}
	rates := sorted(sample.PerSecond)
	c := Cell{
		Row: row, System: system, PerSecond: median(sorted(sample.PerSecond)), Slowest: rates[0], Fastest: rates[len(rates)-1],
		ReadP50:   ms(func(s sample) time.Duration { return s.ReadOnly.P50 }),
		ReadP99:   ms(func(s sample) time.Duration { return s.ReadOnly.P99 }),
		UpdateP50: ms(func(s sample) time.Duration { return s.Updates.P50 }),
		UpdateP99: ms(func(s sample) time.Duration { return s.Updates.P99 }),
		CPU:       map[string]float64{},
	}
	for process := range samples[0].cpu {
		c.CPU[process] = median(sorted(func(s sample) float64 { return s.cpu[process].Seconds() * 1e6 / float64(s.All.Count) }))
	}
	return c
}

// Pause is how long a system's slowest update took when its leader was killed, over the
// kills of all rounds.
type Pause struct {
	System string  `json:"system"`
	Kills  int     `json:"kills"`
	Median float64 `json:"median_ms"`
	Worst  float64 `json:"worst_ms"`
}

func (s sample) pauseMillis() float64 { return s.Updates.Max.Seconds() * 1e3 }

func summarizePauses(system string, samples []sample) Pause {
	var pauses []float64
	for _, s := range samples {
		pauses = append(pauses, s.pauseMillis())
	}
	return Pause{System: system, Kills: len(pauses), Median: median(pauses), Worst: slices.Max(pauses)}
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

// WriteJSON writes one object: each ratio by name, their targets, and what they come from.
func (r *Report) WriteJSON(w io.Writer) error {
	details, err := json.Marshal(struct {
		Targets []Ratio `json:"targets"`
		*Report
	}{r.ratios(), r})
	if err != nil {
		return err
	}
	var ratios strings.Builder
	for _, ratio := range r.ratios() {
		fmt.Fprintf(&ratios, "%q:%.4g,", ratio.Name, ratio.Measured)
	}
	_, err = fmt.Fprintf(w, "{%s%s\n", &ratios, details[1:])
	return err
}

// WriteText writes tables in Markdown.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	if r.Release != "" {
		fmt.Fprintf(&b, "The release is commit %.7s.\n\n", r.Release)
	}
	b.WriteString("| Ratio | Measured | Target | |\n|---|---:|---:|---|\n")
	for _, ratio := range r.ratios() {
		fmt.Fprintf(&b, "| `%s` | %.3g | %s %v | %s |\n", ratio.Name, ratio.Measured,
			map[bool]string{false: "≥", true: "≤"}[ratio.AtMost], ratio.Target, map[bool]string{false: "missed", true: "met"}[ratio.Met])
	}
	if len(r.Cells) > 0 {
		b.WriteString("\n| Workload | System | txn/s | Slowest to fastest round | Read p50, p99 (ms) | Update p50, p99 (ms) | CPU per txn (µs) |\n|---|---|---:|---:|---:|---:|---|\n")
	}
	for _, c := range r.Cells {
		fmt.Fprintf(&b, "| %s | %s | %.0f | %.0f to %.0f | %s | %s | %s |\n", c.Row, c.System, c.PerSecond, c.Slowest, c.Fastest,
			latencies(c.ReadP50, c.ReadP99), latencies(c.UpdateP50, c.UpdateP99), byRole(c.CPU))
	}
	if len(r.Pauses) > 0 {
		b.WriteString("\n| System | Leaders killed | Median pause in writes (ms) | Worst (ms) |\n|---|---:|---:|---:|\n")
	}
	for _, p := range r.Pauses {
		fmt.Fprintf(&b, "| %s | %d | %.0f | %.0f |\n", p.System, p.Kills, p.Median, p.Worst)
	}
	if len(r.Memory) > 0 {
		b.WriteString("\n| Values | System | Resident bytes per key | ÷ bytes of keys and values | The same, just after the load |\n|---|---|---:|---:|---:|\n")
	}
	for _, f := range r.Memory {
		fmt.Fprintf(&b, "| %d of %d bytes | %s | %.0f | %.2f | %.2f |\n", f.Keys, f.ValueBytes, f.System,
			f.perKey(f.ResidentBytes), f.perPayload(f.ResidentBytes), f.perPayload(f.LoadedBytes))
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func latencies(p50, p99 float64) string {
	if p99 == 0 {
		return ""
	}
	return fmt.Sprintf("%.2f, %.1f", p50, p99)
}

// byRole adds up the processes whose names differ only in a number.
func byRole(cpu map[string]float64) string {
	sums := map[string]float64{}
	for process, used := range cpu {
		sums[strings.TrimRight(process, "0123456789")] += used
	}
	var parts []string
	for _, role := range slices.Sorted(maps.Keys(sums)) {
		parts = append(parts, fmt.Sprintf("%s %.1f", role, sums[role]))
	}
	return strings.Join(parts, ", ")
}
