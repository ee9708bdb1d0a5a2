package vnode

import (
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Each TestGuard is the run that goes wrong without one guard of the caching
// rules. scripts/mutants.sh removes the guard and requires the test to fail.

func TestGuardRule1AnOwnerAnswersOnlyOnceItHasTheSnapshot(t *testing.T) {
	owner, _ := newPair(t)
	expect(t, owner.serve(x, 1), waits)
	owner.put(x, "one")
	expect(t, owner.serve(x, 1), "one")
}

func TestGuardRule2VersionsAreKeptWhileAFetchIsPending(t *testing.T) {
	owner, cache := newPair(t)
	f, reply := cache.begin(x), owner.serve(x, 0)
	cache.put(x, "one")
	cache.finishFetch(f, reply)
	cache.expectRead(x, 1, "one")
}

func TestGuardRule3aOnlyTheOwnersNewestIsCached(t *testing.T) {
	owner, cache := newPair(t)
	owner.put(x, "one")
	cache.put(x, "one")
	expect(t, cache.fetchFrom(owner, x, 0), "zero")
	cache.expectRead(x, 1, missed)
}

func TestGuardRule3bTheReplyOfALaggingOwnerIsNotCached(t *testing.T) {
	owner, cache := newPair(t)
	cache.put(x, "one")
	expect(t, cache.fetchFrom(owner, x, 0), "zero")
	cache.expectRead(x, 1, missed)
}

func TestGuardRule4TheOldestVersionGoesFirst(t *testing.T) {
	owner, cache := newPair(t)
	cache.fetchFrom(owner, x, 0)
	cache.put(x, "one")
	cache.expectRead(x, 0, "zero")
	cache.fit(cache.store.Usage().Bytes() - 1)
	cache.expectRead(x, 1, "one")
	cache.expectRead(x, 0, missed)
}

func TestGuardRule4AnOwnerKeepsTheNewest(t *testing.T) {
	owner, heir := newPair(t)
	heir.fetchFrom(owner, x, 0) // so that x is in line for eviction
	heir.assign([]string{"self"})
	heir.loadRows(kv.Row{Key: x, Value: []byte("zero")})
	heir.put(x, "one")
	heir.collect(1)
	heir.evict()
	heir.expectRead(x, 1, "one")
}

func TestGuardAClientsReadWaitsForItsSnapshot(t *testing.T) {
	owner, cache := newPair(t)
	cache.fetchFrom(owner, x, 0)
	cache.expectRead(x, 1, waits)
	cache.put(x, "one")
	cache.expectRead(x, 1, "one")
}

func TestGuardASnapshotBelowTheHeldRunIsAMiss(t *testing.T) {
	_, cache := newPair(t)
	cache.begin(x)
	cache.put(x, "one")
	cache.expectRead(x, 0, missed)
}

func TestGuardAPendingFetchPinsTheKey(t *testing.T) {
	owner, cache := newPair(t)
	f, reply := cache.begin(x), owner.serve(x, 0)
	cache.put(x, "one")
	cache.evict()
	cache.finishFetch(f, reply)
	cache.expectRead(x, 1, "one")
	cache.evict()
	cache.expectRead(x, 1, missed)
}

func TestGuardAReplyToAnAbandonedFetchIsDropped(t *testing.T) {
	owner, cache := newPair(t)
	f, reply := cache.begin(x), owner.serve(x, 0)
	cache.abandonFetch(f)
	cache.put(x, "one")
	cache.finishFetch(f, reply)
	cache.expectRead(x, 1, missed)
}

func TestGuardACollectedVersionIsNeverNotFound(t *testing.T) {
	owner, _ := newPair(t)
	owner.put(x, "one")
	owner.collect(1)
	expect(t, owner.serve(x, 0), missed)

	// Nor once the tombstone has gone too, and the owner has no trace of the key.
	owner.del(x)
	owner.collect(2)
	expect(t, owner.serve(x, 1), missed)
	expect(t, owner.serve(x, 2), notFound)
}

func TestAReaderThatJoinedAFetchLooksAgain(t *testing.T) {
	owner, cache := newPair(t)
	owner.pass()
	cache.pass()
	f, reply := cache.begin(x), owner.serve(x, 1)
	cache.put(x, "two")
	if other, joined := cache.beginFetch(x, true); !joined || other != f {
		t.Fatal("the second miss did not join the first")
	}
	cache.finishFetch(f, reply)
	<-f.done
	expect(t, cache.afterJoin(f, x, 2), "two")
	expect(t, cache.afterJoin(f, x, 0), "zero") // within the reply's interval, though not cached
}

func TestAReaderThatJoinedALaterSnapshotsFetchMisses(t *testing.T) {
	owner, cache := newPair(t)
	owner.put(x, "one")
	cache.put(x, "one")
	f := cache.begin(x)
	cache.finishFetch(f, owner.serve(x, 1))
	expect(t, cache.afterJoin(f, x, 0), missed)
}

func TestAReaderThatJoinedAnAbandonedFetchMisses(t *testing.T) {
	_, cache := newPair(t)
	f := cache.begin(x)
	cache.abandonFetch(f)
	<-f.done
	expect(t, cache.afterJoin(f, x, 0), missed)
	if _, joined := cache.beginFetch(x, true); joined {
		t.Fatal("a miss joined a fetch that had ended")
	}
}

func TestAKeyIsPinnedUntilItsLastFetchEnds(t *testing.T) {
	owner, cache := newPair(t)
	first, second, reply := cache.begin(x), cache.begin(x), owner.serve(x, 0)
	cache.abandonFetch(second)
	cache.abandonFetch(second)
	cache.put(x, "one")
	cache.evict()
	cache.finishFetch(first, reply)
	cache.expectRead(x, 1, "one")
}

func TestAFetchedValueIsStoredUnderItsOwnVersion(t *testing.T) {
	owner, cache := newPair(t)
	for _, node := range []rig{owner, cache} {
		node.put(x, "one")
		node.pass()
	}
	owner.pass()
	cache.fetchFrom(owner, x, 2)
	cache.expectRead(x, 0, missed)
	if item := cache.lookup(x, 1); string(item.Value) != "one" || item.From != 1 || item.Until != 2 {
		t.Fatalf("got %+v, want one over versions 1 to 2", item)
	}
}

func TestAbsenceIsCachedAndDeletesAreVersions(t *testing.T) {
	owner, cache := newPair(t)
	y := []byte("y")
	expect(t, cache.fetchFrom(owner, y, 0), notFound)
	cache.put(y, "")
	cache.del(y)
	for snapshot, want := range []string{notFound, "", notFound} {
		cache.expectRead(y, kv.Version(snapshot), want)
	}
	cache.collect(2)
	cache.expectRead(y, 1, missed)
	cache.expectRead(y, 2, notFound)
}

func TestAbsenceIsCachedUnderTheSameRules(t *testing.T) {
	owner, cache := newPair(t)
	y := []byte("y")
	cache.put(y, "one")
	expect(t, cache.fetchFrom(owner, y, 0), notFound)
	cache.expectRead(y, 1, missed)
}

func TestADeleteDuringAFetchIsKept(t *testing.T) {
	owner, cache := newPair(t)
	f, reply := cache.begin(x), owner.serve(x, 0)
	cache.del(x)
	cache.collect(1)
	cache.finishFetch(f, reply)
	cache.expectRead(x, 1, notFound)
}
