package steady

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStepIsBelievedOnlyIfItLastsOrUndoesAnother(t *testing.T) {
	const day = 24 * time.Hour
	synctest.Test(t, func(t *testing.T) {
		var off time.Duration
		c := New(func() time.Time { return time.Now().Add(off) }, slog.New(slog.DiscardHandler))
		for i, stage := range []struct{ off, lasts, want time.Duration }{
			{day, 2 * time.Second, 0},
			{0, period, 0},
			{day, 4 * time.Second, 0}, // its earlier seconds do not count
			{-day, 4 * time.Second, 0},
			{-day, 2 * time.Second, -day},
			{0, period, 0},
			{-day, 2 * time.Second, 0},
			{300 * time.Millisecond, period, 300 * time.Millisecond},
			{day, Patience + 2*period, day},
			{0, period, 0},
		} {
			off = stage.off
			for range stage.lasts / period {
				c.check()
				time.Sleep(period)
			}
			if got := time.Until(c.Now()); got != stage.want {
				t.Fatalf("after stage %d the clock is off by %v, not %v", i, got, stage.want)
			}
		}
	})
}
