package compare

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

func TestRatiosAreOfMedians(t *testing.T) {
	rounds := func(p99 time.Duration, counts ...uint64) (samples []sample) {
		for _, count := range counts {
			samples = append(samples, sample{Result: &workload.Result{Elapsed: time.Second, All: workload.Latency{Count: count}, ReadOnly: workload.Latency{P99: p99}}})
		}
		return samples
	}
	report := Report{Cells: []Cell{
		summarize("mix", ramdur, rounds(time.Millisecond, 9000, 1000, 1100)),
		summarize("mix", etcd, rounds(10*time.Millisecond, 100, 1, 120)),
	}}
	var object, text bytes.Buffer
	var got struct {
		Mix   float64  `json:"mix_vs_etcd"`
		P99   float64  `json:"p99_vs_etcd"`
		Redis *float64 `json:"mix_vs_redis"`
	}
	if err := errors.Join(report.WriteJSON(&object), report.WriteText(&text), json.Unmarshal(object.Bytes(), &got)); err != nil {
		t.Fatal(err)
	}
	if got.Mix != 11 || got.P99 != 0.1 || got.Redis != nil {
		t.Errorf("got %s", &object)
	}
	for _, line := range []string{"`mix_vs_etcd` | 11 | ≥ 10 | met", "`p99_vs_etcd` | 0.1 | ≤ 0.15 | met", "1100 | 1000 to 9000"} {
		if !strings.Contains(text.String(), line) {
			t.Errorf("%q is not in\n%s", line, &text)
		}
	}
}

func TestTargetsOfPausesAndMemory(t *testing.T) {
	kills := func(millis ...int) (samples []sample) {
		for _, ms := range millis {
			samples = append(samples, sample{Result: &workload.Result{Updates: workload.Latency{Max: time.Duration(ms) * time.Millisecond}}})
		}
		return samples
	}
	report := Report{
		Pauses: []Pause{summarizePauses(ramdur, kills(900, 125, 50)), summarizePauses(release, kills(1000))},
		Memory: []Footprint{
			{System: release, ValueBytes: largeValue, Keys: 1, ResidentBytes: 1400},
			{System: ramdur, ValueBytes: smallValue, Keys: 1, ResidentBytes: 300},
			{System: redis, ValueBytes: smallValue, Keys: 1, ResidentBytes: 100},
		},
	}
	var object bytes.Buffer
	var got struct{ Targets []Ratio }
	if err := errors.Join(report.WriteJSON(&object), json.Unmarshal(object.Bytes(), &got)); err != nil {
		t.Fatal(err)
	}
	if want := []Ratio{{"pause_vs_release", 0.125, 0.2, atMost, true}, {"small_memory_vs_redis", 3, 2, atMost, false}}; !slices.Equal(got.Targets, want) {
		t.Errorf("got %v; want %v", got.Targets, want)
	}
}

func TestEveryTargetIsMeasured(t *testing.T) {
	for _, quick := range []bool{false, true} {
		cfg := Config{Keys: 1, MemoryKeys: 1, Release: "commit", Quick: quick}
		report := Report{Memory: cfg.footprints()}
		for i := range report.Memory {
			report.Memory[i].ResidentBytes = 1
		}
		for _, h := range cfg.heats() {
			if h.killsLeader() {
				report.Pauses = append(report.Pauses, Pause{System: h.client, Median: 1})
			}
			report.Cells = append(report.Cells, Cell{Row: h.name, System: h.client, PerSecond: 1, ReadP99: 1, UpdateP50: 1, UpdateP99: 1})
		}
		for _, target := range targets {
			minor := strings.Contains(target.name, "_16_") || strings.HasPrefix(target.name, "port_readonly") || strings.HasPrefix(target.name, "near_cache")
			measured := slices.ContainsFunc(report.ratios(), func(r Ratio) bool { return r.Name == target.name })
			if want := !quick || !minor; measured != want {
				t.Errorf("with Quick %v, %s is measured: %v; want %v", quick, target.name, measured, want)
			}
		}
	}
}

func TestZipfianFrequenciesFallWithRank(t *testing.T) {
	counts, pick, random := make([]int, 1000), zipfian(1000), rand.New(rand.NewPCG(1, 1))
	for range 1_000_000 {
		counts[pick(0, random)]++
	}
	slices.Sort(counts)
	if got, want := float64(counts[999])/float64(counts[990]), math.Pow(10, 0.99); math.Abs(got/want-1) > 0.05 {
		t.Errorf("the first key is %.2f times as frequent as the tenth; want %.2f", got, want)
	}
}
