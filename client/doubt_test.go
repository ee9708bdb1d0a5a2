package client_test

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
)

func TestImpatientCallersDoNotDriveOthersFromAHealthyNode(t *testing.T) {
	t.Parallel()
	const rounds = 40
	c, network := startBehind(t, 1, 1)
	db := c.Dial()
	put(t, db, "patient", "value")
	var fromVnode atomic.Int32
	network.follow(func(f *frame) error {
		switch {
		case f.op != wire.OpRead || f.answer:
		case bytes.Contains(f.body, []byte("hasty")):
			return errLost
		case bytes.Contains(f.body, []byte("patient")) && f.callee == "vnode1":
			fromVnode.Add(1)
		}
		return nil
	})
	eventually(t, func() error {
		must(t, fails(db.Get(within(t), "patient")))
		return unless(fromVnode.Swap(0) > 0, "the vnode is not in use yet")
	})

	for round := range rounds {
		ctx, cancel := context.WithCancel(within(t))
		want := context.Canceled
		if round%2 == 0 {
			time.AfterFunc(time.Millisecond, cancel)
		} else {
			var release context.CancelFunc
			ctx, release = context.WithTimeout(ctx, time.Millisecond)
			t.Cleanup(release)
			want = context.DeadlineExceeded
		}
		wantError(t, fails(db.Get(ctx, "hasty")), want)
		cancel()
		must(t, fails(db.Get(within(t), "patient")))
	}
	if got := fromVnode.Load(); got < rounds/2 {
		t.Errorf("the vnode got %d of %d reads", got, rounds)
	}
}
