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
	for _, line := range []string{"`mix_vs_etcd` | 11 | ≥ 12 | missed", "`p99_vs_etcd` | 0.1 | ≤ 0.15 | met", "1100 | 1000 to 9000"} {
		if !strings.Contains(text.String(), line) {
			t.Errorf("%q is not in\n%s", line, &text)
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
