package vnode_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestMissesGoToTheOwnerAndAreThenHits(t *testing.T) {
	b := startBed(t, 2)
	cache := b.add(cluster.RoleCache)
	keys := b.awaitOwnerReads(cache)
	b.expectSources(cache, keys, sources{memory: len(keys)})

	// The log keeps what is cached up to date, absence included.
	b.read(cache, "absent")
	b.expectSources(cache, []string{"absent"}, sources{memory: 1})
	b.put("=second", "absent", keys[0])
	must(t, b.core.Delete(testcluster.Context(t), keys[1]))
	delete(b.data, keys[1])
	b.expectSources(cache, []string{"absent", keys[0], keys[1]}, sources{memory: 3})
	b.Verify()
}

func TestMissesForOneKeyAreMerged(t *testing.T) {
	b := startBed(t, 1)
	cache, ctx := b.add(cluster.RoleCache), testcluster.Context(t)
	keys := b.fill(2)
	b.read(cache, keys[0])
	key, db, before := keys[1], b.Dial(cache.Name()), sourcesOf(cache)

	finish := cache.BeginMiss(key)
	var readers sync.WaitGroup
	for range 16 {
		readers.Go(func() {
			if value, err := db.Get(ctx, key); err != nil || string(value) != b.data[key] {
				t.Errorf("got %q, %v", value, err)
			}
		})
	}
	// A read has no way round the fetch that is under way, however long it waits.
	brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	if _, err := db.Get(brief, key); err == nil {
		t.Error("a read did not wait for the fetch")
	}
	must(t, finish(ctx))
	readers.Wait()
	if got := sourcesOf(cache).since(before); got.owner+got.core != 1 {
		t.Errorf("the reads came from %+v, want one fetch", got)
	}
}

func TestADeadOwnersKeysComeFromACore(t *testing.T) {
	b := startBed(t, 2)
	cache := b.add(cluster.RoleCache)
	b.awaitOwnerReads(cache)
	keys := ownedBy(b.vnode("vnode1"), b.fill(40))
	must(t, b.Kill("vnode1"))
	b.expectSources(cache, keys, sources{core: len(keys)})
	b.expectSources(cache, keys, sources{memory: len(keys)})
}

func TestAStalledOwnersKeysComeFromACore(t *testing.T) {
	b := startBed(t, 1)
	cache := b.add(cluster.RoleCache)
	b.awaitOwnerReads(cache)
	keys := b.fill(10)
	b.read(b.vnode("vnode1"), keys...)
	func() {
		defer b.vnode("vnode1").Stall()()
		b.put("=second", keys...)
		b.expectSources(cache, keys, sources{core: len(keys)})
	}()
	b.awaitOwnerReads(cache)
}

func TestALongTransactionReadsCollectedVersionsFromACore(t *testing.T) {
	b := startBed(t, 1)
	owner, ctx := b.vnode("vnode1"), testcluster.Context(t)
	b.put("=first", "anchor", "changed", "deleted")
	tx, err := b.Dial("vnode1").Begin(ctx, client.Strict(), client.ReadOnly())
	must(t, err)
	_, err = tx.Get("anchor")
	must(t, err)
	snapshot := owner.Status().Version

	b.put("=second", "changed", "created")
	must(t, b.core.Delete(ctx, "deleted"))
	testcluster.Eventually(t, func() error {
		if owner.Peek("changed", snapshot).Presence != kv.NotHeld || owner.Peek("deleted", snapshot).Presence != kv.NotHeld {
			return errors.New("the owner still has the old versions")
		}
		return nil
	})
	before := sourcesOf(owner)
	values, err := tx.GetMany([]string{"changed", "deleted", "created"})
	must(t, err)
	if got := fmt.Sprintf("%s", values); got != "[changed=first deleted=first ]" || values[2] != nil {
		t.Errorf("the transaction read %s", got)
	}
	if got := sourcesOf(owner).since(before); got.core < 2 {
		t.Errorf("the reads came from %+v", got)
	}
	must(t, tx.Rollback())
	delete(b.data, "deleted")
	b.read(owner, "changed", "deleted", "created")
}

func TestMissesTooLargeForOneReplyAreAllAnswered(t *testing.T) {
	b := startBed(t, 2)
	cache, keys := b.add(cluster.RoleCache), b.fill(20)
	b.put(strings.Repeat("v", 300*units.KiB), keys...)
	b.read(cache, keys...)
	b.expectSources(cache, keys, sources{memory: len(keys)})
}
