package client_test

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// race has workers on several DBs add 1 to a key through any vnode, and returns the sums.
func race(t *testing.T, c *testcluster.Cluster, key string, each int, meanwhile func(*load)) []int64 {
	t.Helper()
	const workers = 24
	dbs, ctx := []*client.DB{c.Dial(), c.Dial(), c.Dial()}, within(t)
	sums := make([][]int64, workers)
	l := startLoad(t, workers, func(worker int) error {
		sum, err := dbs[worker%len(dbs)].Increment(ctx, key, 1)
		sums[worker] = append(sums[worker], sum)
		return err
	})
	l.advance(t, int64(each*workers))
	meanwhile(l)
	must(t, l.stop())
	all := slices.Sorted(slices.Values(slices.Concat(sums...)))
	for i, sum := range all {
		if sum != int64(i+1) {
			t.Fatalf("increment %d of %d gave %d", i+1, len(all), sum)
		}
	}
	wantStored(t, dbs[0], key, fmt.Sprint(len(all)))
	return all
}

func TestIncrementsShareLogEntriesAndHaveVersionsOfTheirOwn(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 3, Core: history(time.Hour)})
	total := len(race(t, c, "n", 100, func(*load) {}))
	next := 1
	for change, err := range c.Dial().WatchFrom(within(t), client.Range{}, 0) {
		if must(t, err); change.Version != uint64(next) || string(change.Writes[0].Value) != fmt.Sprint(next) {
			t.Fatalf("change %d is %+v", next, change)
		}
		if next++; next > total {
			break
		}
	}
	if entries := statuses(t, c.Cluster)["core1"].Index; entries > uint64(total)/2 {
		t.Errorf("%d increments took %d log entries", total, entries)
	}
	c.Verify()
}

func TestIncrementsAreExactWhileOwnersDieAndAnswersAreLost(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 3, 3, history(time.Hour))
	race(t, c, "n", 10, func(l *load) {
		for _, op := range []wire.Op{wire.OpLane, wire.OpAdd} {
			var answers atomic.Int32
			network.follow(func(f *frame) error {
				if f.op == op && f.answer && answers.Add(1)%20 == 1 {
					return errCut
				}
				return nil
			})
			eventually(t, func() error { return unless(answers.Load() > 0, "there has been no answer to request %d", op) })
			l.advance(t, 300)
		}
		network.heal()
		leader, err := c.Leader(within(t))
		must(t, err)
		for _, name := range []string{"vnode1", leader, "vnode2", "vnode3"} {
			must(t, c.Kill(name))
			l.advance(t, 200)
		}
	})
}

func TestAddDoesNotRunItsFunctionAgain(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	const workers, each = 12, 20
	dbs, ctx := []*client.DB{dial(t, c.Addrs()), dial(t, c.Addrs(), client.WithNearCache(1<<20))}, within(t)
	var runs atomic.Int64
	must(t, together(workers, func(worker int) (err error) {
		for i := 0; i < each && err == nil; i++ {
			err = dbs[worker%2].Update(ctx, func(tx *client.Tx) error {
				runs.Add(1)
				return errors.Join(fails(tx.Increment(fmt.Sprint(p, "own", worker), 1)), tx.Add(p+"orders", 1), tx.Add(fmt.Sprint(p, "stock", worker%3), -2))
			})
		}
		return err
	}))
	if runs.Load() != workers*each {
		t.Errorf("%d updates ran %d times", workers*each, runs.Load())
	}
	wantStored(t, dbs[0], p+"orders", fmt.Sprint(workers*each))
	wantStored(t, dbs[0], p+"stock1", fmt.Sprint(-2*workers/3*each))
	wantStored(t, dbs[0], p+"own0", fmt.Sprint(each))
}

func TestATransactionWithAnAddIsStillSerializable(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	const workers, each = 12, 10
	dbs, ctx := []*client.DB{dial(t, c.Addrs()), dial(t, c.Addrs()), dial(t, c.Addrs())}, within(t)
	must(t, together(workers, func(worker int) (err error) {
		for i := 0; i < each && err == nil; i++ {
			err = dbs[worker%3].Update(ctx, func(tx *client.Tx) error { return errors.Join(fails(tx.Increment(p+"read", 1)), tx.Add(p+"added", 1)) })
		}
		return err
	}))
	wantStored(t, dbs[0], p+"read", fmt.Sprint(workers*each))
	wantStored(t, dbs[0], p+"added", fmt.Sprint(workers*each))
}

func TestAdd(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db := dial(t, c.Addrs(), client.WithNearCache(1<<20))
	value := client.Cacheable("value", func(tx *client.Tx, key string) ([]byte, error) { return tx.Get(key) })
	for name, test := range map[string]struct {
		before string
		then   func(tx *client.Tx, key string) error
		after  string
		err    error
	}{
		"twice":   {"10", func(tx *client.Tx, key string) error { return tx.Add(key, -7) }, "8", nil},
		"missing": {missing, func(*client.Tx, string) error { return nil }, "5", nil},
		"put":     {"10", func(tx *client.Tx, key string) error { return tx.Put(key, []byte("1")) }, "1", nil},
		"delete":  {"10", func(tx *client.Tx, key string) error { return errors.Join(tx.Delete(key), tx.Add(key, 2)) }, "2", nil},
		"get":     {"10", func(tx *client.Tx, key string) error { wantIn(t, tx, key, "15"); return nil }, "15", nil},
		"scan": {missing, func(tx *client.Tx, key string) error {
			keys, err := scanKeys(tx, client.Key(key))
			return cmp.Or(err, unless(len(keys) == 1, "a scan finds %q", keys))
		}, "5", nil},
		"cacheable": {"10", func(tx *client.Tx, key string) error {
			got, err := value(tx, key)
			return cmp.Or(err, unless(string(got) == "15", "the function gives %q", got))
		}, "15", nil},
		"text":       {"ten", func(tx *client.Tx, key string) error { return tx.Put(key+"/other", nil) }, "ten", client.ErrNotInteger},
		"overflow":   {"9223372036854775803", func(*client.Tx, string) error { return nil }, "9223372036854775803", client.ErrOverflow},
		"big deltas": {"-9", func(tx *client.Tx, key string) error { return tx.Add(key, math.MaxInt64) }, "9223372036854775803", nil},
	} {
		key := p + name
		if test.before != missing {
			put(t, db, key, test.before)
			must(t, fails(value(begin(t, db), key)))
		}
		err := db.Update(within(t), func(tx *client.Tx) error { return cmp.Or(tx.Add(key, 5), test.then(tx, key)) })
		if !errors.Is(err, test.err) {
			t.Errorf("%s: the error is %v", name, err)
		}
		wantStored(t, db, key, test.after)
		wantStored(t, db, key+"/other", missing)
	}
	put(t, db, p+"expiring", "1", client.TTL(time.Hour))
	must(t, fails(db.Increment(within(t), p+"expiring", 1)))
	wantTTL(t, begin(t, db), p+"expiring", time.Hour)
	wantError(t, db.View(within(t), func(tx *client.Tx) error { return tx.Add(p, 1) }), client.ErrReadOnly)
}

// Attempts are counted, as they do not depend on the machine's speed.
func TestASlowTransactionIsNotStarvedByAnotherProcess(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 2, Core: history(time.Hour)})
	slow, fast, ctx := c.Dial("vnode1"), c.Dial("vnode2"), within(t)
	for key, rewrite := range map[string]func(key string) error{
		"put":       func(key string) error { return fast.Put(ctx, key, []byte("1")) },
		"increment": func(key string) error { return fails(fast.Increment(ctx, key, 1)) },
		"update": func(key string) error {
			return fast.Update(ctx, func(tx *client.Tx) error { return fails(tx.Increment(key, 1)) })
		},
	} {
		rivals := startLoad(t, 4, func(int) error { return rewrite(key) })
		rivals.advance(t, 10)
		runs := 0
		must(t, slow.Update(ctx, func(tx *client.Tx) error {
			runs++
			_, err := tx.Increment(key, 1000)
			time.Sleep(50 * time.Millisecond)
			return cmp.Or(err, unless(runs <= 20, "against %s it has run %d times", key, runs))
		}))
		must(t, fails(slow.Increment(ctx, key, 1))) // nor is a lane
		rivals.advance(t, 10)
		must(t, rivals.stop())
	}
}

func TestATurnEndsByItselfIfItsClientDies(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db, began := dial(t, c.Addrs()), time.Now()
	turn := kv.NewTurn(new(kv.Txn), []uint64{kv.HashString(p + "k")}, time.Second)
	must(t, fails(transport.Ask(within(t), c.Addr("vnode1"), wire.Hello{}, wire.OpTurn, turn, new(wire.Number))))
	put(t, pin(t, c.Addr("vnode1")), p+"k", "v")
	if waited := time.Since(began); waited < turn.Lease {
		t.Errorf("a write went ahead after %v of a turn of %v", waited, turn.Lease)
	}
	wantStored(t, db, p+"k", "v")
}

func TestATurnCoversEveryWayOfLosing(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: history(time.Hour)})
	slow, fast, ctx := c.Dial(), c.Dial(), within(t)
	keys := manyKeys("k", 2*kv.MaxTurnReads)
	rivals := startLoad(t, 4, func(worker int) error {
		return fast.Update(ctx, func(tx *client.Tx) error { return cmp.Or(tx.Put(keys[worker], nil), tx.Add("shared", 1)) })
	})
	rivals.advance(t, 10)
	runs := 0
	must(t, slow.Update(ctx, func(tx *client.Tx) error {
		runs++
		_, err := tx.GetMany(keys)
		time.Sleep(50 * time.Millisecond)
		return cmp.Or(err, tx.Add("shared", 1), unless(runs <= 20, "it has run %d times", runs))
	}))
	must(t, rivals.stop())
	wantStored(t, slow, "shared", fmt.Sprint(rivals.steps.Load()+1))
}

func TestAResentJobThatCannotBeRunAgainFailsAlone(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db := dial(t, c.Addrs())
	job := &wire.Job{Adds: []wire.Add{{Key: []byte(p + "n"), Delta: 1}}}
	job.Txn.ID, job.Txn.Snapshot = kv.NewTxnID(), kv.Version(put(t, db, p+"text", "text"))
	var result wire.JobResult
	send := func() error {
		return fails(transport.Ask(within(t), c.Addr("vnode1"), wire.Hello{}, wire.OpAdd, job, &result))
	}
	for range 2 {
		if must(t, send()); result.Sum != 1 {
			t.Fatalf("the result is %+v", result)
		}
		must(t, fails(db.Increment(within(t), p+"n", 10)))
	}
	job.Adds = append(job.Adds, wire.Add{Key: []byte(p + "text")})
	wantError(t, send(), nil, "no longer known")
	wantStored(t, db, p+"n", "21")
}
