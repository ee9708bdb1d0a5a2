package service

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestHowLongARoundWaits(t *testing.T) {
	const away = 100 * time.Microsecond
	for name, tc := range map[string]struct {
		callers, returning int
		round, want        time.Duration
	}{
		"a few callers":      {leastCrowd - 1, leastCrowd - 1, time.Millisecond, 0},
		"all come back":      {10, 10, time.Millisecond, away},
		"one stays away":     {10, 9, time.Millisecond, 2 * time.Millisecond},
		"after a slow round": {10, 9, time.Second, maxCrowdWait},
	} {
		synctest.Test(t, func(t *testing.T) {
			c := newCrowd()
			arrive := func(n int) {
				for range n {
					c.arrive()
				}
			}
			arrive(tc.callers)
			c.begin()
			time.Sleep(tc.round)
			ended := time.Now()
			c.end(func() { time.AfterFunc(away, func() { arrive(tc.returning) }) })
			if got := time.Since(ended); got != tc.want {
				t.Errorf("%s: it waited %v, not %v", name, got, tc.want)
			}
		})
	}
}
