package vnode

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestASuspectIsPassedOverUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var back atomic.Bool
		var asked atomic.Int32
		s := newSuspects(func(string) bool {
			asked.Add(1)
			return back.Load()
		})
		order := func() []string {
			defer synctest.Wait()
			time.Sleep(suspectFor / 2)
			s.prune()
			return s.last([]string{"a", "b", "c"})
		}
		s.add("a")
		const rounds = 4 * int32(prunePeriod/suspectFor)
		for round := range rounds {
			if got := order(); !slices.Equal(got, []string{"b", "c", "a"}) {
				t.Fatalf("in round %d the order is %q", round, got)
			}
		}
		if got := asked.Load(); got != rounds/2 {
			t.Errorf("it was asked %d times, want %d", got, rounds/2)
		}
		back.Store(true)
		order()
		order()
		if got := order(); got[0] != "a" {
			t.Errorf("after an answer the order is %q", got)
		}

		s.add("gone")
		time.Sleep(prunePeriod)
		if s.prune(); s.has("gone") {
			t.Error("a node that nobody wants is remembered")
		}
	})
}
