package client

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestTurnsComeInOrderHoweverLongTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ts turns
		var order []int
		var writers sync.WaitGroup
		for i := range 64 {
			writers.Go(func() {
				held := ts.acquire(t.Context(), 1, shortestLease)
				order = append(order, i)
				time.Sleep(shortestLease / 3)
				ts.release(held)
			})
			time.Sleep(10 * time.Millisecond)
		}
		if writers.Wait(); len(order) != 64 || !slices.IsSorted(order) {
			t.Errorf("the turns came in the order %v", order)
		}
		if len(ts.byKey) != 0 || ts.inUse.Load() != 0 {
			t.Errorf("%d queues remain", len(ts.byKey))
		}
	})
}

func TestNobodyWaitsPastTheLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ts turns
		ctx, began := t.Context(), time.Now()
		stuck := ts.renew(ctx, ts.acquire(ctx, 1, time.Second), 1, time.Minute)
		brief, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		var writers sync.WaitGroup
		for ctx, wait := range map[context.Context]time.Duration{brief: 2 * time.Second, ctx: time.Minute, context.WithoutCancel(ctx): time.Minute} {
			writers.Go(func() {
				if held := ts.acquire(ctx, 1, time.Second); held != nil || time.Since(began) != wait {
					t.Errorf("a writer waited %v and got %v; want %v and no turn", time.Since(began), held, wait)
				}
			})
		}
		writers.Wait()

		// The overdue turn holds up no newcomer, and its owner has to queue again.
		next := ts.acquire(ctx, 1, time.Hour)
		time.AfterFunc(time.Minute, func() { ts.release(next) })
		if ts.release(ts.renew(ctx, stuck, 1, time.Second)); time.Since(began) != 2*time.Minute || len(ts.byKey) != 0 {
			t.Errorf("after %v, %d queues remain", time.Since(began), len(ts.byKey))
		}
	})
}
