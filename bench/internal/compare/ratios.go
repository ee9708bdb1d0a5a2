package compare

import "slices"

// Ratio is a figure of RAM-DUR over a peer's, with its target.
type Ratio struct {
	Name     string  `json:"name"`
	Measured float64 `json:"measured"`
	Target   float64 `json:"target"`
	// AtMost says that less is better.
	AtMost bool `json:"at_most"`
	Met    bool `json:"met"`
}

// figure finds a system's number in a report. It is zero if that was not measured.
type figure func(r *Report, system string) float64

func cell(row string, of func(*Cell) float64) figure {
	return func(r *Report, system string) float64 {
		if i := slices.IndexFunc(r.Cells, func(c Cell) bool { return c.Row == row && c.System == system }); i >= 0 {
			return of(&r.Cells[i])
		}
		return 0
	}
}

func rate(row string) figure { return cell(row, func(c *Cell) float64 { return c.PerSecond }) }

func pause(r *Report, system string) float64 {
	if i := slices.IndexFunc(r.Pauses, func(p Pause) bool { return p.System == system }); i >= 0 {
		return r.Pauses[i].Median
	}
	return 0
}

// payload stands for a system that takes only the bytes of its keys and values.
const payload = "payload"

func bytesPerKey(valueBytes int) figure {
	return func(r *Report, system string) float64 {
		for _, f := range r.Memory {
			switch {
			case f.ValueBytes != valueBytes:
			case system == payload:
				return float64(f.KeyBytes + f.ValueBytes)
			case system == f.System:
				return f.perKey(f.ResidentBytes)
			}
		}
		return 0
	}
}

const atLeast, atMost = false, true

var (
	mixReadP99   = cell("mix", func(c *Cell) float64 { return c.ReadP99 })
	mixUpdateP99 = cell("mix", func(c *Cell) float64 { return c.UpdateP99 })
	singleP50    = cell("single", func(c *Cell) float64 { return c.UpdateP50 })
)

var targets = []struct {
	name         string
	of           figure
	ours, theirs string
	atMost       bool
	target       float64
}{
	{"counter_vs_release", rate("counter"), ramdur, release, atLeast, 25},
	{"update_vs_release", rate("update"), ramdur, release, atLeast, 1.5},
	{"update_vs_etcd", rate("update"), ramdur, etcd, atLeast, 6},
	{"mix_vs_release", rate("mix"), ramdur, release, atLeast, 1.35},
	{"mix_vs_redis", rate("mix"), ramdur, redis, atLeast, 1.6},
	{"mix_vs_etcd", rate("mix"), ramdur, etcd, atLeast, 10},
	{"cold_vs_release", rate("cold"), ramdur, release, atLeast, 1.4},
	{"update_p99_vs_release", mixUpdateP99, ramdur, release, atMost, 0.4},
	{"p99_vs_etcd", mixReadP99, ramdur, etcd, atMost, 0.15},
	{"readonly_vs_release", rate("readonly"), ramdur, release, atLeast, 1},
	{"readonly_vs_redis", rate("readonly"), ramdur, redis, atLeast, 1.3},
	{"single_client_vs_release", singleP50, ramdur, release, atMost, 1},
	{"single_client_vs_etcd", singleP50, ramdur, etcd, atMost, 0.7},
	{"pause_vs_release", pause, ramdur, release, atMost, 0.2},
	{"port_set_vs_redis", rate("port-set"), ramdur, redis, atLeast, 0.5},
	{"port_incr_vs_redis", rate("port-incr"), ramdur, redis, atLeast, 0.5},
	{"port_get_vs_redis", rate("port-get"), ramdur, redis, atLeast, 0.7},
	{"port_readonly_get_vs_redis", rate("port-get"), ramdurReadOnly, redis, atLeast, 0.9},
	{"port_set_16_vs_redis", rate("port-set-16"), ramdur, redis, atLeast, 0.5},
	{"port_incr_16_vs_redis", rate("port-incr-16"), ramdur, redis, atLeast, 0.5},
	{"port_get_16_vs_redis", rate("port-get-16"), ramdur, redis, atLeast, 0.7},
	{"port_readonly_get_16_vs_redis", rate("port-get-16"), ramdurReadOnly, redis, atLeast, 0.9},
	{"port_three_nodes_vs_one", rate("port-counter"), ramdurThreeNodes, ramdurOneNode, atLeast, 0.8},
	{"near_cache_vs_none", rate("cached"), ramdurCached, ramdur, atLeast, 10},
	{"near_cache_single_client", rate("cached-single"), ramdurCached, ramdur, atLeast, 10},
	{"memory_vs_payload", bytesPerKey(largeValue), ramdur, payload, atMost, 1.35},
	{"memory_vs_release", bytesPerKey(largeValue), ramdur, release, atMost, 1},
	{"small_memory_vs_redis", bytesPerKey(smallValue), ramdur, redis, atMost, 2},
}

// ratios returns those for which both sides were measured.
func (r *Report) ratios() (all []Ratio) {
	for _, t := range targets {
		if ours, theirs := t.of(r, t.ours), t.of(r, t.theirs); ours > 0 && theirs > 0 {
			value := ours / theirs
			all = append(all, Ratio{t.name, value, t.target, t.atMost, value == t.target || value < t.target == t.atMost})
		}
	}
	return all
}
