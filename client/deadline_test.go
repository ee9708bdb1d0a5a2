package client_test

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// backlog makes many keys expire at one time, and returns a time just after that.
func backlog(t *testing.T, db *client.DB, in time.Duration) time.Time {
	due := time.Now().Add(in)
	must(t, db.Update(within(t), func(tx *client.Tx) error { return putAll(tx, manyKeys("backlog", 60_000), client.Deadline(due)) }))
	return due.Add(time.Millisecond)
}

func TestAKeyIsGoneAtItsDeadlineBehindAnyBacklog(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: history(time.Hour)})
	db, cached, ctx := c.Dial(), dial(t, c.Addrs(), client.WithNearCache(1<<20)), within(t)
	held := client.Cacheable("held", func(tx *client.Tx, key string) (bool, error) { return fails(tx.Get(key)) == nil, nil }, client.Shared())
	deadline := backlog(t, db, 2*time.Second)
	for _, key := range []string{"lock", "taken"} {
		put(t, db, key, "old holder", client.Deadline(deadline))
		must(t, cached.View(ctx, func(tx *client.Tx) error { return fails(held(tx, key)) }, client.Strict()))
	}
	time.Sleep(time.Until(deadline))

	for _, db := range []*client.DB{db, cached} {
		must(t, db.Update(ctx, func(tx *client.Tx) error {
			must(t, fails(tx.GetMany([]string{"first"})))
			if isHeld, err := held(tx, "lock"); isHeld || err != nil {
				return fmt.Errorf("the lock is held (%w)", err)
			}
			return nil
		}))
		wantStored(t, db, "lock", missing)
	}
	if keys, err := scanKeys(begin(t, db, client.Strict()), client.Range{Start: "backlog9"}, client.Limit(1)); len(keys) > 0 || err != nil {
		t.Errorf("a scan finds %q, %v", keys, err)
	}
	if sum, err := cached.Increment(ctx, "taken", 1); sum != 1 || err != nil {
		t.Errorf("an increment gives %d, %v", sum, err)
	}
	wantTTL(t, begin(t, cached), "taken", 0)
}

func TestAnUpdateThatSawAKeyDoesNotCommitAfterItsDeadline(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Core: history(time.Hour)})
	db := c.Dial()
	for in := time.Second; ; in *= 2 {
		deadline := backlog(t, db, in)
		put(t, db, "lock", "mine", client.Deadline(deadline))
		tx := begin(t, db)
		if fails(tx.Get("lock")) != nil { // the backlog took too long to write
			continue
		}
		time.Sleep(time.Until(deadline))
		wantStored(t, db, "lock", missing)
		wantIn(t, tx, "lock", "mine") // its snapshot does not change
		must(t, tx.Put("lock", []byte("mine"), client.TTL(time.Hour)))
		wantError(t, tx.Commit(), client.ErrConflict)
		return
	}
}

func TestAWriteWhoseDeadlineComesWhileItIsOnItsWayIsNoConflict(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	db := c.Dial("vnode1")
	wantStored(t, db, "brief", missing)
	must(t, c.Stop("core1"))
	tx, deadline := begin(t, db), time.Now().Add(2*time.Second)
	must(t, cmp.Or(tx.Put("brief", []byte("v"), client.Deadline(deadline)), tx.Put("lasting", []byte("v"))))
	done := start(tx.Commit)
	time.Sleep(time.Until(deadline))
	must(t, cmp.Or(c.Start(within(t), "core1"), await(t, done)))
	wantStored(t, db, "brief", missing)
	wantStored(t, db, "lasting", "v")
}

// A key that was renewed in time must not seem to have expired at an older snapshot.
func TestANearCachesSnapshotHasItsOwnTime(t *testing.T) {
	t.Parallel()
	c, space := shared(t)
	db, cached := dial(t, c.Addrs()), dial(t, c.Addrs(), client.WithNearCache(1<<20))
	deadline := time.Now().Add(time.Second)
	put(t, cached, space+"lease", "first", client.Deadline(deadline))
	wantStored(t, cached, space+"anchor", missing)
	tx := begin(t, cached)
	wantIn(t, tx, space+"anchor", missing)
	renewal := begin(t, db, client.Strict())
	must(t, cmp.Or(renewal.Put(space+"anchor", nil), renewal.Put(space+"lease", []byte("second")), renewal.Commit()))
	inTime := time.Now().Before(deadline)
	time.Sleep(time.Until(deadline))
	put(t, cached, space+"later", "")
	if value, err := tx.Get(space + "lease"); inTime && string(value) != "first" {
		t.Errorf("the lease is %q, %v", value, err)
	}
}

// It reports how long after the writers' last key its delete comes.
func BenchmarkExpiryBehindBulkWriters(b *testing.B) {
	const writers, batch = 4, 5000
	c := testcluster.Start(b, local.Config{Cores: 1, Core: history(5 * time.Second)})
	db := c.Dial()
	var batches atomic.Int64
	b.ResetTimer()
	must(b, together(writers, func(int) (err error) {
		for n := batches.Add(1); err == nil && n <= int64(b.N); n = batches.Add(1) {
			err = db.Update(b.Context(), func(tx *client.Tx) error { return putAll(tx, manyKeys(fmt.Sprint(n, "/"), batch), client.TTL(1)) })
		}
		return err
	}))
	b.StopTimer()
	changes, err := db.Watch(b.Context(), client.Key("last"))
	must(b, cmp.Or(err, db.Put(b.Context(), "last", nil, client.TTL(1))))
	began := time.Now()
	for change, err := range changes {
		if must(b, err); change.Writes[0].Deleted {
			break
		}
	}
	b.ReportMetric(float64(b.N*batch)/b.Elapsed().Seconds(), "keys/s")
	b.ReportMetric(time.Since(began).Seconds(), "s-behind")
}

func TestAKeyThatASessionFoundExpiredStaysSo(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 1, 0, history(time.Hour))
	db := dial(t, c.Addrs(), client.WithNearCache(1<<20))
	deadline := backlog(t, db, 2*time.Second)
	put(t, db, "lock", "v", client.Deadline(deadline))
	_, _ = db.Get(within(t), "lock") // into the cache, unless it has expired already
	defer network.stall(func(f *frame) bool { return f.op == wire.OpChanges })()
	time.Sleep(time.Until(deadline))
	wantStored(t, db, "lock", missing)
	wantIn(t, begin(t, db), "lock", missing)
}
