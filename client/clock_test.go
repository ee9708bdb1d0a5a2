package client_test

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

const day = 24 * time.Hour

// offClock is a wall clock for every core of a cluster.
type offClock struct{ offset atomic.Int64 }

func (c *offClock) set(offset time.Duration) { c.offset.Store(int64(offset)) }

func (c *offClock) install(cfg *core.Config) {
	cfg.Clock = func() time.Time { return time.Now().Round(0).Add(time.Duration(c.offset.Load())) }
}

func wantRightDeadlines(t *testing.T, db *client.DB) {
	t.Helper()
	put(t, db, "absolute", "v", client.Deadline(time.Now().Add(time.Hour)))
	put(t, db, "relative", "v", client.TTL(time.Hour))
	wantTTL(t, begin(t, db), "absolute", time.Hour)
	wantTTL(t, begin(t, db), "relative", time.Hour)
	wantTimelyExpiry(t, db, "short", func() {})
}

func TestAClockThatIsWrongForAMomentDoesNoHarm(t *testing.T) {
	t.Parallel()
	for _, cores := range []int{1, 3} {
		t.Run(fmt.Sprint(cores, " cores"), func(t *testing.T) {
			t.Parallel()
			var clock offClock
			db := testcluster.Start(t, local.Config{Cores: cores, Core: clock.install}).Dial()
			for _, off := range []time.Duration{day, -day} {
				put(t, db, "before", "v", client.TTL(time.Hour))
				clock.set(off)
				corrected := time.AfterFunc(2*time.Second, func() { clock.set(0) })
				time.Sleep(time.Second)
				put(t, db, "meanwhile", "v", client.TTL(time.Hour))
				corrected.Stop()
				clock.set(0)
				wantRightDeadlines(t, db)
				wantTTL(t, begin(t, db), "before", time.Hour)
				wantTTL(t, begin(t, db), "meanwhile", time.Hour)
			}
		})
	}
}

func TestLogTimeComesBackOnceAClockIsCorrected(t *testing.T) {
	t.Parallel()
	for _, run := range []struct {
		cores   int
		restart bool
	}{{1, false}, {1, true}, {3, false}} {
		t.Run(fmt.Sprintf("%+v", run), func(t *testing.T) {
			t.Parallel()
			var clock offClock
			clock.set(day)
			c := testcluster.Start(t, local.Config{Cores: run.cores, Vnodes: 1, Core: clock.install})
			db, ctx := dial(t, c.Addrs(), client.WithRetryTimeout(0)), within(t)
			put(t, c.Dial(), "kept", "v")
			inAnHour := func() error { return db.Put(ctx, "k", nil, client.Deadline(time.Now().Add(time.Hour))) }
			wantError(t, inAnHour(), client.ErrUnavailable, "clock")
			wantError(t, pin(t, c.Addr("core1")).Put(ctx, "k", nil, client.Deadline(time.Now().Add(time.Hour))), client.ErrUnavailable, "clock")

			if clock.set(0); run.restart {
				must(t, cmp.Or(c.Kill("core1"), c.Start(ctx, "core1")))
			}
			busy := c.Dial()
			writes := startLoad(t, 2, func(int) error {
				if err := busy.Put(ctx, "busy", nil); !errors.Is(err, client.ErrOutcomeUnknown) {
					return err
				}
				return nil
			})
			eventually(t, inAnHour)
			wantRightDeadlines(t, busy)
			must(t, cmp.Or(writes.stop(), c.Kill("core1"), c.Start(ctx, "core1")))
			wantTTL(t, begin(t, busy), "k", time.Hour)
			wantStored(t, busy, "kept", "v")
			c.Verify()
		})
	}
}
