package threads

import "testing"

func TestProcessorsFollowTheDemand(t *testing.T) {
	g := governor{limit: 12, now: 12}
	for _, step := range []struct {
		demand        float64
		periods, want int
	}{
		{0.1, calmPeriods - 1, 12}, // a lull changes nothing
		{0.1, 4 * calmPeriods, 1},
		{0.7, 100, 1},
		{3, 2, 4},
		{1.5, 100, 4}, // two would be nearly full
		{100, 2, 12},
	} {
		for range step.periods {
			g.observe(min(step.demand, float64(g.now)))
		}
		if g.now != step.want {
			t.Fatalf("after %+v there are %d processors", step, g.now)
		}
	}
}
