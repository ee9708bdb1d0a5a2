package vnode

import (
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/mvstore"
)

func TestGuardWarmingKeepsLaterWrites(t *testing.T) {
	cache, y, z := newCache(t), []byte("y"), []byte("z")
	l := cache.beginWarming()
	cache.del(y)
	cache.put(z, "two")
	cache.collect(2)
	cache.addRows(l, []kv.Row{rowOfX[0], {Key: y, Value: []byte("zero")}, {Key: z, Value: []byte("zero")}})
	cache.endLoad(l, true)
	cache.expectRead(x, 2, "zero")
	cache.expectRead(y, 2, notFound)
	cache.expectRead(z, 2, "two")

	cache.put([]byte("new"), "three")
	cache.expectRead([]byte("new"), 3, missed)
}

func TestGuardAnEvictionEndsWarming(t *testing.T) {
	cache := newCache(t)
	l := cache.beginWarming()
	cache.put(x, "one")
	cache.fit(0)
	if cache.addRows(l, rowOfX) {
		t.Error("the load is still wanted")
	}
	cache.expectRead(x, 1, missed)
}

func TestWarmingEndsForAPartitionThatIsOwnedMeanwhile(t *testing.T) {
	cache := newCache(t)
	l := cache.beginWarming()
	cache.assign([]string{"self"})
	cache.put(x, "one")
	cache.addRows(l, rowOfX)
	cache.endLoad(l, true)
	cache.expectRead(x, 1, missed)
}

func TestOwnedPartitionsAreLoadedBeforeWarming(t *testing.T) {
	heir := newCache(t, "m")
	heir.assign([]string{"self", "another"})
	if heir.beginWarming() != nil {
		t.Fatal("it warms first")
	}
	if heir.loadRows(); heir.beginWarming() == nil {
		t.Fatal("it never warms")
	}
}

func TestOnlyAColdCacheIsWarmed(t *testing.T) {
	for hitsPerMiss, want := range map[uint64]bool{0: true, 1: true, 3: false, 100: false} {
		var spell coldSpell
		looks := 0
		for misses := uint64(0); misses < 1e6; misses += 100 {
			if spell.observe(misses*hitsPerMiss, misses) {
				looks++
			}
		}
		if looks > 0 != want || looks > 30 {
			t.Errorf("with %d hits to a miss, the owners are asked %d times", hitsPerMiss, looks)
		}
	}
}

func TestWhenWarmingIsWorthWhile(t *testing.T) {
	const keys, keyBytes = 1 << 16, 100
	for name, c := range map[string]struct {
		cached, budgetKeys, others, missed int
		want                               bool
	}{
		"with misses and room":  {0, 6 * keys, 2 * keys, keys / 16, true},
		"with too few misses":   {0, 6 * keys, 2 * keys, keys / 17, false},
		"with too little room":  {0, 5 * keys, 2 * keys, keys, false},
		"with few keys to load": {0, 6 * keys, minWarmKeys - 1, keys, false},
		"with most keys cached": {3 * keys / 2, 6 * keys, 2 * keys, keys, false},
	} {
		usage := mvstore.Usage{OwnedKeys: keys, CachedKeys: c.cached, OwnedBytes: (keys + c.cached) * keyBytes}
		if got := worthWarming(usage, c.budgetKeys*keyBytes, c.others, c.missed); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
