package core

import (
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

func TestInflowIsTheLogsRecentGrowth(t *testing.T) {
	var f inflow
	now := time.Now()
	for _, step := range []struct {
		what                string
		after               time.Duration
		logMiB, least, most int64
	}{
		{"a log that is replayed at the start", 0, 16, 16, 16},
		{"a quiet log", time.Minute, 16, 0, 0},
		{"a burst", roomPeriod, 36, 20, 20},
		{"a second burst", roomPeriod, 56, 38, 40},
		{"a truncation", roomPeriod, 10, 10, 10},
		{"a pause", 5 * inflowMemory, 10, 0, 0},
	} {
		now = now.Add(step.after)
		f = f.next(now, step.logMiB*units.MiB)
		if got := f.bytes / units.MiB; got < step.least || got > step.most {
			t.Errorf("after %s the inflow is %d MiB; want %d to %d", step.what, got, step.least, step.most)
		}
	}
}
