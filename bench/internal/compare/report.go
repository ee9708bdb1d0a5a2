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
	Cells  []Cell
	Memory []Footprint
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

// ratio is a figure of RAM-DUR over a peer's, with its target.
type ratio struct {
	name   string
	value  float64
	atMost bool
	target float64
}

func (r ratio) met() bool { return r.value == r.target || r.value < r.target == r.atMost }

// ratios returns those for which both sides were measured.
func (r *Report) ratios() (all []ratio) {
	find := func(row, system string) int {
		return slices.IndexFunc(r.Cells, func(c Cell) bool { return c.Row == row && c.System == system })
	}
	rate := func(c *Cell) float64 { return c.PerSecond }
	for _, t := range []struct {
		name, row, ours, theirs string
		of                      func(*Cell) float64
		atMost                  bool
		target                  float64
	}{
		{"mix_vs_etcd", "mix", ramdur, etcd, rate, false, 12},
		{"mix_vs_redis", "mix", ramdur, redis, rate, false, 1.3},
		{"readonly_vs_redis", "readonly", ramdur, redis, rate, false, 1.3},
		{"update_vs_etcd", "update", ramdur, etcd, rate, false, 6},
		{"p99_vs_etcd", "mix", ramdur, etcd, func(c *Cell) float64 { return c.ReadP99 }, true, 0.15},
		{"single_client_vs_etcd", "single", ramdur, etcd, func(c *Cell) float64 { return c.UpdateP50 }, true, 0.7},
		{"mix_vs_release", "mix", ramdur, release, rate, false, 1.35},
		{"update_vs_release", "update", ramdur, release, rate, false, 1.5},
		{"update_p99_vs_release", "mix", ramdur, release, func(c *Cell) float64 { return c.UpdateP99 }, true, 0.4},
		{"readonly_vs_release", "readonly", ramdur, release, rate, false, 1},
		{"single_client_vs_release", "single", ramdur, release, func(c *Cell) float64 { return c.UpdateP50 }, true, 1},
		{"near_cache_vs_none", "cached", ramdurCached, ramdur, rate, false, 10},
		{"near_cache_single_client", "cached-single", ramdurCached, ramdur, rate, false, 10},
	} {
		if ours, theirs := find(t.row, t.ours), find(t.row, t.theirs); ours >= 0 && theirs >= 0 {
			all = append(all, ratio{t.name, t.of(&r.Cells[ours]) / t.of(&r.Cells[theirs]), t.atMost, t.target})
		}
	}
	if len(r.Memory) > 0 {
		all = append(all, ratio{"memory_vs_payload", r.Memory[0].perPayload(r.Memory[0].ResidentBytes), true, 1.35})
	}
	return all
}

// WriteJSON writes one object: each ratio by name, and what they come from.
func (r *Report) WriteJSON(w io.Writer) error {
	details, err := json.Marshal(struct {
		Rows   []Cell      `json:"rows"`
		Memory []Footprint `json:"memory"`
	}{r.Cells, r.Memory})
	if err != nil {
		return err
	}
	var ratios strings.Builder
	for _, ratio := range r.ratios() {
		fmt.Fprintf(&ratios, "%q:%.4g,", ratio.name, ratio.value)
	}
	_, err = fmt.Fprintf(w, "{%s%s\n", &ratios, details[1:])
	return err
}

// WriteText writes tables in Markdown.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	b.WriteString("| Ratio | Measured | Target | |\n|---|---:|---:|---|\n")
	for _, ratio := range r.ratios() {
		fmt.Fprintf(&b, "| `%s` | %.3g | %s %v | %s |\n", ratio.name, ratio.value,
			map[bool]string{false: "≥", true: "≤"}[ratio.atMost], ratio.target, map[bool]string{false: "missed", true: "met"}[ratio.met()])
	}
	b.WriteString("\n| Workload | System | txn/s | Slowest to fastest round | Read p50, p99 (ms) | Update p50, p99 (ms) | CPU per txn (µs) |\n|---|---|---:|---:|---:|---:|---|\n")
	for _, c := range r.Cells {
		fmt.Fprintf(&b, "| %s | %s | %.0f | %.0f to %.0f | %s | %s | %s |\n", c.Row, c.System, c.PerSecond, c.Slowest, c.Fastest,
			latencies(c.ReadP50, c.ReadP99), latencies(c.UpdateP50, c.UpdateP99), byRole(c.CPU))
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
