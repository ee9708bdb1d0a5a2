package vnode

import (
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/mvstore"
)

var rowOfX = []kv.Row{{Key: x, Value: []byte("zero")}}

func (r rig) expectStatus(state wire.State, whole, overflow uint64) {
	r.t.Helper()
	status := wire.NodeStatus{State: wire.StateReady}
	if r.describe(&status); status.State != state || status.Whole != whole || status.Overflow != overflow {
		r.t.Fatalf("the node is %s, with %d whole and %d in overflow; want %s, %d and %d", status.State, status.Whole, status.Overflow, state, whole, overflow)
	}
}

func TestALoadingPartitionNeverSaysNotFound(t *testing.T) {
	heir, y := newCache(t), []byte("y")
	heir.pass()
	heir.assign([]string{"self"})
	heir.expectRead(x, 1, missed)
	l := heir.beginLoad()
	heir.expectRead(x, 1, missed)
	heir.addRows(l, rowOfX)
	heir.expectRead(x, 1, "zero")
	heir.expectRead(y, 1, missed)
	heir.expectStatus(wire.StateLoading, 0, 0)

	heir.endLoad(l, true)
	heir.expectRead(y, 1, notFound)
	heir.expectRead(y, 0, missed) // it may have been deleted at 1
	heir.expectStatus(wire.StateReady, 1, 0)
}

func TestAFailedLoadIsMadeAgain(t *testing.T) {
	heir := newCache(t)
	heir.assign([]string{"self"})
	heir.endLoad(heir.beginLoad(), false)
	heir.expectRead(x, 0, missed)
	heir.loadRows(rowOfX...)
	heir.expectRead(x, 0, "zero")
}

func TestALoadDoesNotUndoLaterWrites(t *testing.T) {
	heir, y := newCache(t), []byte("y")
	heir.assign([]string{"self"})
	l := heir.beginLoad()
	heir.del(x)
	heir.put(y, "two")
	heir.collect(2)
	heir.evict()
	heir.addRows(l, []kv.Row{rowOfX[0], {Key: y, Value: []byte("zero")}})
	heir.endLoad(l, true)
	heir.expectRead(x, 2, notFound)
	heir.expectRead(y, 2, "two")
	heir.expectRead(y, 1, missed)
}

func TestALoadEndsWhenItsPartitionMovesAwayAndBack(t *testing.T) {
	heir := newCache(t)
	heir.assign([]string{"self"})
	first := heir.beginLoad()
	heir.assign([]string{"another"})
	heir.put(x, "one")
	heir.assign([]string{"self"})
	heir.beginLoad()
	if heir.addRows(first, rowOfX) {
		t.Error("the first load is still wanted")
	}
	heir.endLoad(first, true)
	heir.expectRead(x, 1, missed)
}

func TestTombstonesAreCollected(t *testing.T) {
	owner, _ := newPair(t)
	owner.del(x)
	owner.collect(0)
	owner.expectRead(x, 0, "zero")
	owner.collect(1)
	if usage := owner.store.Usage(); usage != (mvstore.Usage{}) {
		t.Fatalf("the owner still holds %+v", usage)
	}
	owner.put(x, "two")
	for snapshot, want := range []string{missed, notFound, "two"} {
		owner.expectRead(x, kv.Version(snapshot), want)
	}
}

func TestAHeldVersionIsNotCollected(t *testing.T) {
	owner, _ := newPair(t)
	_, release := owner.hold()
	owner.put(x, "one")
	owner.collect(1)
	owner.expectRead(x, 0, "zero")
	release()
	owner.collect(1)
	owner.expectRead(x, 0, missed)
}

func TestAPartitionThatComesAndGoesDuringAFetchKeepsItsTombstone(t *testing.T) {
	owner, cache := newPair(t)
	f, reply := cache.begin(x), owner.serve(x, 0)
	cache.assign([]string{"self"})
	cache.loadRows(rowOfX...)
	cache.del(x)
	cache.collect(1)
	cache.assign([]string{"another"})
	cache.finishFetch(f, reply)
	cache.expectRead(x, 1, notFound)
}

func TestAFormerOwnerAnswersOnlyFromWhatItHolds(t *testing.T) {
	owner, cache := newPair(t)
	y := []byte("y")
	f := cache.begin(x)
	owner.assign([]string{"another"})
	owner.put(x, "one")
	owner.put(y, "two")
	expect(t, owner.serve(y, 2), missed)
	expect(t, owner.serve(x, 2), "one")

	cache.finishFetch(f, owner.serve(x, 0))
	cache.put(x, "one")
	cache.expectRead(x, 1, missed)
	owner.evict()
	expect(t, owner.serve(x, 2), missed)
}

// The keys of two partitions that are split at "m".
var low, high = []byte("a"), []byte("z")

func newOwnerOfTwo(t *testing.T, lowValue, highValue string) rig {
	owner := newCache(t, "m")
	owner.assign([]string{"self", "self"})
	owner.loadRows(kv.Row{Key: low, Value: []byte(lowValue)}, kv.Row{Key: high, Value: []byte(highValue)})
	return owner
}

func TestCachedKeysAndOldVersionsGoBeforeAnOwnedPartition(t *testing.T) {
	owner := newCache(t, "m")
	owner.assign([]string{"self", "another"})
	owner.loadRows(kv.Row{Key: low, Value: []byte("zero")})
	owner.finishFetch(owner.begin(high), kv.Item{Presence: kv.Absent, Newest: true})
	owner.put(low, "one")
	if shed := owner.fit(owner.store.Usage().OwnedBytes); shed != 0 {
		t.Fatalf("%d partitions were given up", shed)
	}
	owner.expectRead(high, 1, missed)
	owner.expectRead(low, 0, missed)
	owner.expectRead(low, 1, "one")
}

func TestOverflowAndReadmission(t *testing.T) {
	large := strings.Repeat("v", 4000)
	owner := newOwnerOfTwo(t, "small", large)
	if shed := owner.fit(2000); shed != 1 {
		t.Fatalf("%d partitions were given up, want 1", shed)
	}
	owner.expectStatus(wire.StateOverflow, 1, 1)
	owner.expectRead(low, 0, "small")
	owner.expectRead(high, 0, missed)
	if owner.readmit(2000) || owner.beginLoad() != nil {
		t.Fatal("a partition that does not fit is loaded again")
	}

	if !owner.readmit(8000) {
		t.Fatal("a partition that fits is not readmitted")
	}
	owner.expectStatus(wire.StateLoading, 1, 0)
	owner.loadRows(kv.Row{Key: high, Value: []byte(large)})
	owner.expectStatus(wire.StateReady, 2, 0)
	owner.expectRead(high, 0, large)
}

func TestAnEmptiedPartitionIsReadmittedBesideALargeOne(t *testing.T) {
	const budget = 8000
	owner := newOwnerOfTwo(t, strings.Repeat("v", 4000), strings.Repeat("v", 5000))
	owner.fit(budget)
	owner.expectStatus(wire.StateOverflow, 1, 1)
	owner.del(high)
	for tries := 0; !owner.readmit(budget); tries++ {
		if tries == 100 {
			t.Fatal("the partition is never tried again")
		}
	}
}

func TestAPartitionGivenUpHalfLoadedIsTakenToBeAsLargeAsTheOthers(t *testing.T) {
	owner := newCache(t, "m")
	owner.assign([]string{"self", "another"})
	owner.loadRows(kv.Row{Key: low, Value: make([]byte, 4000)})
	owner.assign([]string{"self", "self"})
	owner.addRows(owner.beginLoad(), []kv.Row{{Key: high}})
	owner.fit(owner.store.Usage().OwnedBytes - 1)
	owner.expectStatus(wire.StateOverflow, 1, 1)
	if owner.readmit(8000) {
		t.Fatal("it was readmitted on the size of its first row")
	}
}
