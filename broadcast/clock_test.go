package broadcast

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestLogClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var skew time.Duration
		c := logClock{wall: func() time.Time { return time.Now().Add(skew) }}
		c.set(0)
		start := kv.Time(time.Now().UnixNano())
		expect := func(why string, after, want time.Duration) {
			t.Helper()
			time.Sleep(after)
			if got := time.Duration(c.stamp() - start); got != want {
				t.Fatalf("%s: log time is %v after the start, want %v", why, got, want)
			}
		}
		expect("it starts at the wall clock", 0, 0)
		expect("it follows the wall clock", 10*time.Second, 10*time.Second)

		skew = -2 * time.Second
		expect("it does not go back", 0, 10*time.Second)
		expect("it goes on a little slower", 16*time.Second, 25*time.Second)
		expect("until the wall clock has caught up", 32*time.Second, 56*time.Second)

		skew = time.Minute
		expect("it follows a step forward", 0, 118*time.Second)
		c.set(start.Add(time.Hour))
		expect("it goes on from another leader's time", 16*time.Second, time.Hour+15*time.Second)
	})
}
