package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

// deadlineIn returns the deadline of an existing key.
func deadlineIn(t testing.TB, db *client.DB, key string) time.Time {
	t.Helper()
	for row, err := range begin(t, db, client.Strict()).Scan(client.Key(key)) {
		must(t, err)
		return row.Deadline
	}
	t.Fatalf("%s does not exist", key)
	return time.Time{}
}

func wantTTL(t *testing.T, tx *client.Tx, key string, want time.Duration) {
	t.Helper()
	left, expires, err := tx.TTL(key)
	if err != nil || expires != (want > 0) || left > want || left < want-testcluster.Patience {
		t.Fatalf("%s has %v left (%v, %v); want %v", key, left, expires, err, want)
	}
}

// wantTimelyExpiry sets keys to expire one after the other, calls meanwhile, and
// checks that a watcher sees each go, and none before its time.
func wantTimelyExpiry(t *testing.T, db *client.DB, prefix string, meanwhile func()) {
	t.Helper()
	changes, err := db.Watch(within(t), client.Prefix(prefix))
	must(t, err)
	due := map[string]time.Time{}
	for i, key := range manyKeys(prefix, 8) {
		ttl := time.Duration(i+1) * 150 * time.Millisecond
		due[key] = time.Now().Add(ttl)
		put(t, db, key, "", client.TTL(ttl))
	}
	meanwhile()
	for change, err := range changes {
		must(t, err)
		for _, w := range change.Writes {
			if early := time.Until(due[w.Key]); w.Deleted && early > 0 {
				t.Errorf("%s expired %v early", w.Key, early)
			}
			if w.Deleted {
				wantIn(t, begin(t, db), w.Key, missing)
				delete(due, w.Key)
			} else if w.Deadline.IsZero() {
				t.Errorf("the watcher is not told that %s expires", w.Key)
			}
		}
		if len(due) == 0 {
			return
		}
	}
}

func TestKeysExpireOnEveryNodeAndNeverEarly(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	everywhere := func() {
		for _, name := range c.Running() {
			values, err := pin(t, c.Addr(name)).GetMany(within(t), manyKeys(p, 8), client.Strict())
			if must(t, err); values[7] != nil {
				t.Errorf("%s still has the last key", name)
			}
		}
	}
	wantTimelyExpiry(t, dial(t, c.Addrs()), p, func() {
		must(t, fails(pin(t, c.Addr("cache1")).GetMany(within(t), manyKeys(p, 8), client.Strict()))) // so that they are cached
	})
	everywhere()
}

func TestReadingChangingAndRemovingATTL(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	for _, test := range []struct {
		change func(tx *client.Tx) error
		value  string
		ttl    time.Duration
	}{
		{func(tx *client.Tx) error { return tx.Put(p, []byte("1"), client.TTL(time.Hour)) }, "1", time.Hour},
		{func(tx *client.Tx) error { return tx.Expire(p, 3*time.Hour) }, "1", 3 * time.Hour},
		{func(tx *client.Tx) error { return fails(tx.Increment(p, 1)) }, "2", 3 * time.Hour},
		{func(tx *client.Tx) error { return tx.Persist(p) }, "2", 0},
		{func(tx *client.Tx) error { return errors.Join(tx.Expire(p, time.Hour), fails(tx.Increment(p, 1))) }, "3", time.Hour},
		{func(tx *client.Tx) error { return tx.Put(p, nil, client.Deadline(time.Now().Add(2*time.Hour))) }, "", 2 * time.Hour},
		{func(tx *client.Tx) error { return tx.Put(p, nil) }, "", 0},
		{func(tx *client.Tx) error { return tx.Put(p, nil, client.TTL(time.Hour), client.Deadline(time.Time{})) }, "", 0},
	} {
		tx := begin(t, db)
		must(t, test.change(tx))
		wantTTL(t, tx, p, test.ttl)
		must(t, tx.Commit())
		wantTTL(t, begin(t, db), p, test.ttl)
		wantStored(t, db, p, test.value)
	}

	tx := begin(t, db)
	_, _, err := tx.TTL(p + "absent")
	for _, err := range []error{err, tx.Expire(p+"absent", time.Hour), tx.Persist(p + "absent")} {
		wantError(t, err, client.ErrNotFound)
	}
	must(t, tx.Commit())
	const century = 100 * 365 * 24 * time.Hour
	put(t, db, p, "", client.TTL(century))
	for _, opt := range []client.PutOption{client.TTL(-1), client.TTL(century + 1), client.Deadline(time.Now().AddDate(500, 0, 0))} {
		wantError(t, db.Put(within(t), p, nil, opt), nil, "100 years")
	}
}

func TestReplacedDeadlineNoLongerCounts(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	soon := time.Now().Add(300 * time.Millisecond)
	for _, key := range []string{"kept", "extended", "witness"} {
		put(t, db, p+key, "", client.Deadline(soon))
	}
	put(t, db, p+"kept", "")
	put(t, db, p+"extended", "", client.TTL(time.Hour))
	put(t, db, p+"shortened", "", client.TTL(time.Hour))
	must(t, db.Update(within(t), func(tx *client.Tx) error { return tx.Expire(p+"shortened", time.Millisecond) }))
	put(t, db, p+"long ago", "", client.Deadline(time.Unix(-1, 0)))
	eventually(t, func() error {
		keys, err := scanKeys(begin(t, db), client.Prefix(p))
		return errors.Join(err, unless(len(keys) <= 2, "%q are left", keys))
	})
	wantStored(t, db, p+"kept", "")
	wantStored(t, db, p+"extended", "")
}

func TestDeadlinesSurviveRestartAndRestore(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1})
	put(t, c.Dial(), "later", "", client.TTL(time.Hour))
	deadline := deadlineIn(t, c.Dial(), "later")
	for name, disrupt := range map[string]func(){
		"crash":   func() { must(t, errors.Join(c.Kill("core1"), c.Start(within(t), "core1"))) },
		"stop":    func() { must(t, errors.Join(c.Stop("core1"), c.Start(within(t), "core1"))) },
		"restore": func() { backUp(t, c)() },
	} {
		due := time.Now().Add(700 * time.Millisecond)
		put(t, c.Dial(), "soon", "", client.Deadline(due))
		disrupt()
		db := c.Dial()
		if got := deadlineIn(t, db, "later"); !got.Equal(deadline) {
			t.Errorf("after a %s the deadline is %v; it was %v", name, got, deadline)
		}
		eventually(t, func() error {
			err := fails(db.Get(within(t), "soon", client.Strict()))
			return unless(errors.Is(err, client.ErrNotFound), "after a %s the key does not expire (%v)", name, err)
		})
		if early := time.Until(due); early > 0 {
			t.Errorf("after a %s the key expired %v early", name, early)
		}
	}
}

func TestExpiryIsNeverEarlyWhenTheLeadersClockJumps(t *testing.T) {
	t.Parallel()
	offsets := map[string]*atomic.Int64{"core1": {}, "core2": {}, "core3": {}}
	c, network := startBehind(t, 3, 0, func(cfg *core.Config) {
		offset := offsets[cfg.Name]
		cfg.Clock = func() time.Time { return time.Now().Round(0).Add(time.Duration(offset.Load())) }
	})
	// Slow questions make the other clocks seem as far ahead as they ever can.
	network.follow(func(f *frame) error {
		if f.op == wire.OpClock && !f.answer {
			time.Sleep(100 * time.Millisecond)
		}
		return nil
	})
	db := c.Dial()
	for _, jump := range []time.Duration{time.Hour, -time.Hour} {
		leader, err := c.Leader(within(t))
		must(t, err)
		wantTimelyExpiry(t, db, jump.String(), func() { offsets[leader].Store(int64(jump)) })
		put(t, db, "meanwhile", "", client.TTL(30*time.Minute))
		offsets[leader].Store(0)
		wantTimelyExpiry(t, db, "after"+jump.String(), func() {})
		wantTTL(t, begin(t, db), "meanwhile", 30*time.Minute)
	}
}

func TestExpiryGoesOnWhenALoneCoresClockIsSetBack(t *testing.T) {
	t.Parallel()
	var offset atomic.Int64
	c := testcluster.Start(t, local.Config{Cores: 1, Core: func(cfg *core.Config) {
		cfg.Clock = func() time.Time { return time.Now().Round(0).Add(time.Duration(offset.Load())) }
	}})
	wantTimelyExpiry(t, c.Dial(), "k", func() { offset.Store(int64(-time.Hour)) })
}

// The leader stalls just as it sends the delete of an overdue key. Once it has
// heard of its successor it passes the delete on, and that arrives after a renewal.
func TestFormerLeaderCannotExpireARenewedKey(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 3, 0)
	ctx := within(t)
	// A leader drops a delete that has no verdict for seconds, so the scene is
	// set again if the election takes that long.
	for round := 0; ; round++ {
		leader, err := c.Leader(ctx)
		must(t, err)
		key, value := fmt.Sprintf("lease-%d-key", round), "first-holder"
		isDelete := func(f *frame) bool {
			return bytes.Contains(f.body, []byte(key)) && !bytes.Contains(f.body, []byte(value))
		}
		var stalled atomic.Bool
		passedOn, handedOver := context.WithTimeout(ctx, 5*time.Second)
		resume := network.stall(func(f *frame) bool {
			switch {
			case f.caller != leader || f.answer:
			case f.op == wire.OpRaft:
				stalled.CompareAndSwap(false, isDelete(f))
				return stalled.Load()
			case f.op == wire.OpPropose && isDelete(f):
				handedOver()
				return true
			}
			return false
		})
		put(t, c.Dial(leader), key, value, client.TTL(200*time.Millisecond))
		<-passedOn.Done()
		must(t, ctx.Err())
		put(t, c.Dial(otherCore(leader)), key, "renewed", client.TTL(time.Hour))
		resume()

		former := c.Dial(leader)
		put(t, former, "behind the delete", "")
		wantStored(t, former, key, "renewed")
		if errors.Is(passedOn.Err(), context.Canceled) {
			return
		}
	}
}

func TestCommitsGoOnWhileManyKeysExpire(t *testing.T) {
	t.Parallel()
	const keys = 20_000
	c := testcluster.Start(t, local.Config{Cores: 1, Core: history(testcluster.Patience)})
	db, ctx := c.Dial(), within(t)
	changes, err := db.Watch(ctx, client.Range{})
	must(t, err)
	commits := startLoad(t, 2, func(int) error { return db.Put(ctx, "busy", nil) })
	must(t, db.Update(ctx, func(tx *client.Tx) error { return putAll(tx, manyKeys("k", keys), client.TTL(100*time.Millisecond)) }))

	gone, between := map[string]bool{}, 0
	for change, err := range changes {
		must(t, err)
		for _, w := range change.Writes {
			switch {
			case gone[w.Key]:
				t.Fatalf("%s expired twice", w.Key)
			case w.Deleted:
				gone[w.Key] = true
			case len(gone) > 0:
				between++
			}
		}
		if len(gone) == keys {
			break
		}
	}
	if must(t, commits.stop()); between == 0 {
		t.Error("nothing was committed between the first expiry and the last")
	}
	if left, err := scanKeys(begin(t, db), client.Prefix("k")); len(left) > 0 || err != nil {
		t.Errorf("%d keys are left (%v)", len(left), err)
	}
}
