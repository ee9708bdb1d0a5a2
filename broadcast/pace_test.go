package broadcast

import (
	"testing"
	"time"
)

func TestPace(t *testing.T) {
	now := time.Unix(0, 0)
	// after is the pace once some writers' entries have each taken a millisecond.
	after := func(writers int) *pace {
		p := new(pace)
		for range 200 {
			p.proposed(now.Add(-time.Millisecond), writers)
			p.committed(now, 0)
		}
		return p
	}
	for name, tc := range map[string]struct {
		writers, waiting int
		inFlight         uint64
		want             time.Duration
	}{
		"a few writers never wait":        {crowdSize - 1, 1, 0, 0},
		"a crowd waits for the rest":      {20, 19, 0, gatherRounds * time.Millisecond},
		"until they are all back":         {20, 20, 0, 0},
		"a small batch follows a commit":  {1, 1, 1, pipelineAfter - time.Millisecond},
		"a large one does not":            {1, pipelineCount, 1, 0},
		"unless the pipeline is too deep": {1, pipelineCount, pipelineDepth, time.Hour},
	} {
		if got := after(tc.writers).wait(now, tc.waiting, tc.inFlight).Round(time.Microsecond); got != tc.want {
			t.Errorf("%s: it waits %v, not %v", name, got, tc.want)
		}
	}
}
