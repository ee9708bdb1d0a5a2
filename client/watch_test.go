package client_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

type changes = iter.Seq2[client.Change, error]

func firstChange(watch changes) (client.Change, error) {
	for change, err := range watch {
		return change, err
	}
	return client.Change{}, errors.New("the watch ended without an error")
}

func TestWatchYieldsWhatWasWrittenInItsRange(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	for _, name := range []string{"core1", "cache1"} {
		db, p := pin(t, c.Addr(name)), p+name
		put(t, db, p+"/before", "")
		byPrefix, err := db.Watch(within(t), client.Prefix(p+"/"))
		must(t, err)
		byKey, err := db.Watch(within(t), client.Key(p+"/a"))
		must(t, err)

		tx, deadline := begin(t, db), time.Unix(time.Now().Unix()+3600, 0)
		must(t, errors.Join(tx.Put(p+"/a\x00", nil), tx.Delete(p+"/before"), tx.Put(p+"/a", []byte("1"), client.Deadline(deadline)), tx.Put(p+"0", nil)))
		aborted := begin(t, db)
		must(t, errors.Join(fails(aborted.Increment(p+"/a", 1)), tx.Commit()))
		wantError(t, aborted.Commit(), client.ErrConflict)
		put(t, db, p+".", "outside")
		last := client.Change{Version: put(t, db, p+"/a", "2"), Writes: []client.Write{{KeyValue: client.KeyValue{Key: p + "/a", Value: []byte("2")}}}}

		writes := []client.Write{
			{KeyValue: client.KeyValue{Key: p + "/a", Value: []byte("1"), Deadline: deadline}},
			{KeyValue: client.KeyValue{Key: p + "/a\x00", Value: []byte{}}},
			{KeyValue: client.KeyValue{Key: p + "/before"}, Deleted: true},
		}
		// Each loop goes on where the one before it stopped.
		for _, step := range []struct {
			watch changes
			want  client.Change
		}{
			{byPrefix, client.Change{Version: tx.Version(), Writes: writes}},
			{byKey, client.Change{Version: tx.Version(), Writes: writes[:1]}},
			{byPrefix, last},
			{byKey, last},
			{db.WatchFrom(within(t), client.Prefix(p+"/"), tx.Version()), last},
		} {
			if got, err := firstChange(step.watch); err != nil || !reflect.DeepEqual(got, step.want) {
				t.Fatalf("%s: got %+v, %v\nwant %+v", name, got, err, step.want)
			}
		}
	}
}

func TestWatchRefusesBadRequests(t *testing.T) {
	t.Parallel()
	db, _ := sharedDB(t)
	long := client.Prefix(strings.Repeat("k", 5*units.KiB))
	wantError(t, fails(firstChange(db.WatchFrom(within(t), client.Range{}, 1<<60))), nil, "the newest is")
	wantError(t, fails(firstChange(db.WatchFrom(within(t), long, 0))), client.ErrTooLarge)
	wantError(t, fails(db.Watch(within(t), long)), client.ErrTooLarge)
}

func TestWatchEndsWithItsContext(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	version := put(t, db, p, "")
	for _, cause := range []error{nil, errors.New("the caller's own reason")} {
		ctx, cancel := context.WithCancelCause(within(t))
		var outcomes []error
		for _, err := range db.WatchFrom(ctx, client.Key(p), version-1) {
			outcomes = append(outcomes, err)
			cancel(cause)
		}
		cancel(nil)
		if len(outcomes) != 2 || !errors.Is(outcomes[1], context.Canceled) || errors.Is(outcomes[1], client.ErrUnavailable) {
			t.Errorf("cancelled with cause %v, the watch gave %v", cause, outcomes)
		}
	}
}

// follower checks a watch of transactions that each set a and b to the next number.
func follower(watch changes, reached *atomic.Int64) error {
	var version uint64
	for change, err := range watch {
		if err != nil {
			return err
		}
		want := strconv.FormatInt(reached.Load()+1, 10)
		if w := change.Writes; change.Version <= version || len(w) != 2 || string(w[0].Value) != want || string(w[1].Value) != want {
			return fmt.Errorf("after version %d came %+v, where %s was due", version, change, want)
		}
		version = change.Version
		reached.Add(1)
	}
	return errors.New("the watch ended without an error")
}

func TestWatchHasNoGapOrRepeatWhenItsNodeDies(t *testing.T) {
	t.Parallel()
	for name, through := range map[string][]string{"on a core": {"core1", "core2", "core3"}, "through a vnode": {"vnode1", "vnode2"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, network := startBehind(t, 3, 2)
			ctx, cancel := context.WithCancel(within(t))
			defer cancel()
			var source, relay atomic.Pointer[string]
			network.follow(func(f *frame) error {
				if f.op == wire.OpWatch && f.answer && strings.HasPrefix(f.callee, "core") {
					source.Store(&f.callee)
					relay.Store(&f.caller)
				}
				return nil
			})
			watch, err := c.Dial(through...).Watch(ctx, client.Range{})
			must(t, err)
			var reached atomic.Int64
			done := start(func() error { return follower(watch, &reached) })
			db := c.Dial()
			writers := startLoad(t, 2, func(int) error {
				return db.Update(ctx, func(tx *client.Tx) error {
					return errors.Join(fails(tx.Increment("a", 1)), fails(tx.Increment("b", 1)))
				})
			})
			catchUp := func() {
				goal := writers.steps.Load()
				eventually(t, func() error {
					if len(done) > 0 {
						t.Fatal(<-done)
					}
					return unless(reached.Load() >= goal, "the watcher is at %d of %d", reached.Load(), goal)
				})
			}
			for _, victim := range []*atomic.Pointer[string]{&source, &relay} {
				writers.advance(t, 20)
				if catchUp(); *victim.Load() != "" {
					must(t, c.Kill(*victim.Load()))
				}
			}
			writers.advance(t, 20)
			must(t, writers.stop())
			catchUp()
			cancel()
			wantError(t, await(t, done), context.Canceled)
			wantStored(t, db, "a", fmt.Sprint(reached.Load()))
		})
	}
}

func TestWatchLeavesASilentNode(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db, network := viaProxy(t, c.Addr("core1"))
	watch, err := db.Watch(within(t), client.Key(p))
	must(t, err)
	var swallowed atomic.Bool
	network.stall(func(f *frame) bool {
		return f.op == wire.OpWatch && f.answer && strings.Contains(string(f.body), "swallowed") && !swallowed.Swap(true)
	})
	version := put(t, db, p, "swallowed")
	if change, err := firstChange(watch); err != nil || change.Version != version || !swallowed.Load() {
		t.Errorf("the watch gave %+v, %v", change, err)
	}
}

func TestScanThenWatchMissesNothing(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	ctx, keys := within(t), manyKeys(p, 300)
	must(t, db.Update(ctx, func(tx *client.Tx) error { return putAll(tx, keys) }))
	var turn atomic.Int64
	writers := startLoad(t, 4, func(int) error {
		n := turn.Add(1)
		return db.Update(ctx, func(tx *client.Tx) error {
			return errors.Join(tx.Delete(keys[7*n%300]), tx.Put(fmt.Sprint(p, "new", n), []byte(fmt.Sprint(n))))
		})
	})
	copyOf := func(tx *client.Tx, eachRow func()) map[string]string {
		rows := map[string]string{}
		for row, err := range tx.Scan(client.Prefix(p)) {
			must(t, err)
			rows[row.Key] = string(row.Value)
			eachRow()
		}
		return rows
	}
	tx, rows := begin(t, db, client.ReadOnly()), 0
	mirror := copyOf(tx, func() {
		if rows++; rows%100 == 1 {
			writers.advance(t, 10)
		}
	})
	must(t, writers.stop())
	end := put(t, db, p+"end", "")

	for change, err := range db.WatchFrom(ctx, client.Prefix(p), tx.Version()) {
		must(t, err)
		for _, w := range change.Writes {
			if _, known := mirror[w.Key]; w.Deleted {
				delete(mirror, w.Key)
			} else if mirror[w.Key] = string(w.Value); known {
				t.Errorf("%s is in both the scan and the watch", w.Key)
			}
		}
		if change.Version == end {
			break
		}
	}
	if want := copyOf(begin(t, db), func() {}); !maps.Equal(mirror, want) {
		t.Errorf("the mirror holds %q\nwant %q", slices.Sorted(maps.Keys(mirror)), slices.Sorted(maps.Keys(want)))
	}
}

// The watcher resumes at each point around a put, a delete and a put, while the
// history is dropped step by step.
func TestWatchGetsEveryEventOrTooOld(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: history(300 * time.Millisecond)})
	db, ctx := c.Dial("core1"), within(t)
	const versions = 6
	for range versions / 2 {
		put(t, db, "k", "value")
		must(t, db.Delete(ctx, "k"))
	}
	dbs := []*client.DB{db, c.Dial("vnode1")}
	must(t, together(versions*len(dbs), func(i int) error {
		for after := uint64(i / len(dbs)); ; time.Sleep(5 * time.Millisecond) {
			next := after + 1
			for change, err := range dbs[i%len(dbs)].WatchFrom(ctx, client.Key("k"), after) {
				if errors.Is(err, client.ErrTooOld) {
					return nil
				}
				if err != nil || change.Version != next || change.Writes[0].Deleted != (next%2 == 0) {
					return errors.Join(err, fmt.Errorf("from version %d came %+v, where %d was due", after, change, next))
				}
				if next++; next > versions {
					break
				}
			}
		}
	}))
}

// The consumer stalls while more is written than the sockets hold, and until the
// history of all that is gone.
func TestConsumerThatStaysTooSlowIsTold(t *testing.T) {
	t.Parallel()
	const writes = 32
	settings := cluster.DefaultSettings()
	settings.History, settings.WindowBytes = time.Hour, 16*units.KiB
	c := testcluster.Start(t, local.Config{Cores: 1, Core: func(cfg *core.Config) { cfg.Settings = &settings }})
	db, value := c.Dial(), strings.Repeat("v", units.MiB)
	watch, err := db.Watch(within(t), client.Range{})
	must(t, err)
	next := put(t, db, "k", "first")
	for change, err := range watch {
		if err != nil {
			wantError(t, err, client.ErrTooOld)
			return
		}
		if change.Version != next || next > writes {
			t.Fatalf("version %d came where %d was due, of %d", change.Version, next, writes+1)
		}
		if next++; next == 2 {
			for range writes - 1 {
				put(t, db, "k", value)
			}
			last := put(t, db, "k", "last")
			for range 8 { // long keys push the rest out of the window
				put(t, db, strings.Repeat("k", 4*units.KiB), "")
			}
			outlive(t, db, last)
		}
	}
}
