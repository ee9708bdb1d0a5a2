package nemesis

import (
	"slices"
	"testing"

	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

func TestCheckWantsMeasuredEffects(t *testing.T) {
	hit, miss := Event{Fault: "kill", Effect: "1 stopped answering"}, Event{Fault: "bridge"}
	for name, tc := range map[string]struct {
		events []Event
		want   verdict.Verdict
	}{
		"no fault":              {nil, verdict.Undecided},
		"only a miss":           {[]Event{miss}, verdict.Undecided},
		"a hit and a miss":      {[]Event{hit, miss}, verdict.Valid},
		"one kind never struck": {append(slices.Repeat([]Event{miss}, 4), hit), verdict.Undecided},
	} {
		if check := Check(tc.events); check.Verdict() != tc.want {
			t.Errorf("%s: want %v, got %v", name, tc.want, check)
		}
	}
}
