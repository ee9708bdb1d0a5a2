package client_test

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestEachWayToSeeAWrite(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	writer, strict, follower := dial(t, c.Addrs()), pin(t, c.Addr("cache1")), pin(t, c.Addr("vnode2"))
	for round := range 50 {
		value := fmt.Sprint(round)
		put(t, writer, p, value)
		wantIn(t, begin(t, follower, client.After(writer.Token())), p, value)
		put(t, writer, p, value+"'")
		wantIn(t, begin(t, writer), p, value+"'")
		put(t, writer, p, value)
		wantIn(t, begin(t, strict, client.MaxStale(time.Hour), client.Strict()), p, value)
	}
}

func TestSnapshotHoldsWhileOthersWrite(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	writer := dial(t, c.Addrs())
	put(t, writer, p+"changed", "old")
	version := put(t, writer, p+"deleted", "old")
	var readers []*client.Tx
	for _, name := range c.Running() {
		tx := begin(t, pin(t, c.Addr(name)), client.After(writer.Token()))
		if wantIn(t, tx, p+"first", missing); tx.Version() < version {
			t.Errorf("%s gave snapshot %d for a token of %d", name, tx.Version(), version)
		}
		readers = append(readers, tx)
	}
	must(t, writer.Update(within(t), func(tx *client.Tx) error {
		return errors.Join(tx.Put(p+"changed", nil), tx.Delete(p+"deleted"), tx.Put(p+"added", nil), tx.Put(p+"first", nil))
	}))
	for _, tx := range readers {
		for key, want := range map[string]string{"changed": "old", "deleted": "old", "added": missing, "first": missing} {
			wantIn(t, tx, p+key, want)
		}
		must(t, tx.Commit()) // without writes there is nothing to conflict
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	ctx := within(t)
	put(t, db, p, "value")
	token := db.Token()
	if url.QueryEscape(string(token)) != string(token) {
		t.Errorf("token %q is not URL-safe", token)
	}
	flip := func(at int) client.TxOption {
		raw, err := base64.RawURLEncoding.DecodeString(string(token))
		must(t, err)
		raw[at] ^= 0x40
		return client.After(client.Token(base64.RawURLEncoding.EncodeToString(raw)))
	}
	for _, opt := range []client.TxOption{client.After("junk"), client.After(token[1:]), client.After(token + "A"), flip(0)} {
		wantError(t, fails(db.Get(ctx, p, opt)), nil, "is not a token")
	}
	wantError(t, fails(db.Get(ctx, p, flip(1))), client.ErrClusterChanged)
	wantError(t, fails(db.Get(ctx, p, client.MaxStale(-1))), nil, "must not be negative")
	wantIn(t, begin(t, db, client.After("")), p, "value")

	// A token may come from a cookie, so one that names a version yet to come
	// must not pass for an outage, nor stay in the session.
	err := fails(db.Get(ctx, p, flip(17)))
	if wantError(t, err, nil, "the newest is"); errors.Is(err, client.ErrUnavailable) {
		t.Errorf("a token from the future is reported as %v", err)
	}
	wantIn(t, begin(t, db), p, "value")
}

func TestTransactionThatOutlastsTheHistory(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Core: history(100 * time.Millisecond)})
	db, ctx := c.Dial(), within(t)
	age := func(tx *client.Tx) {
		wantIn(t, tx, "absent", missing)
		outlive(t, db, put(t, db, "other", ""))
	}

	tx := begin(t, db)
	age(tx)
	eventually(t, func() error {
		err := fails(tx.Get("other"))
		return unless(errors.Is(err, client.ErrTooOld), "a read gives %v", err)
	})
	wantError(t, fails(scanKeys(tx, client.Range{})), client.ErrTooOld)
	must(t, tx.Put("k", nil))
	wantError(t, tx.Commit(), client.ErrTooOld)

	runs := 0
	slowly := func(times int) error {
		runs = 0
		return db.Update(ctx, func(tx *client.Tx) error {
			if runs++; runs <= times {
				age(tx)
			}
			return tx.Put("k", []byte(fmt.Sprint(runs)))
		})
	}
	if wantError(t, slowly(100), client.ErrTooOld); runs != 4 {
		t.Errorf("a function that is always too slow ran %d times", runs)
	}
	wantStored(t, db, "k", missing)
	must(t, slowly(1))
	wantStored(t, db, "k", "2")

	// One that has read nothing has no snapshot to lose.
	blind, idle := begin(t, c.Dial()), c.Dial()
	must(t, blind.Put("k", []byte("blind")))
	outlive(t, idle, put(t, idle, "other", ""))
	must(t, blind.Commit())
}

// The leader and a vnode are cut off with their clients, and the majority goes on.
func TestCutOffFromTheMajority(t *testing.T) {
	t.Parallel()
	const bound = 5 * time.Second // of a read without options
	c, network := startBehind(t, 3, 1)
	ctx := within(t)
	leader, err := c.Leader(ctx)
	must(t, err)
	minority := []string{leader, "vnode1"}
	version := put(t, c.Dial(), "k", "old")
	var dbs []*client.DB
	for _, name := range minority {
		wantStored(t, c.Dial(name), "k", "old")
		dbs = append(dbs, pin(t, c.Addr(name), client.WithRetryTimeout(0)))
	}
	watches := start(func() error {
		return together(len(dbs), func(i int) error {
			change, err := firstChange(dbs[i].WatchFrom(ctx, client.Range{}, version))
			return unless(errors.Is(err, client.ErrUnavailable), "a watch on %s gave %v, %v", minority[i], change, err)
		})
	})

	heal := network.isolate(minority...)
	cutAt := time.Now()
	writer := c.Dial(otherCore(leader))
	put(t, writer, "k", "new")
	refused := func(i int, how string, opts ...client.TxOption) error {
		value, err := dbs[i].Get(ctx, "k", opts...)
		return unless(errors.Is(err, client.ErrUnavailable), "%s on %s gave %q, %v", how, minority[i], value, err)
	}
	checks := []func(i int) error{
		func(i int) error { return refused(i, "Strict", client.Strict()) },
		func(i int) error {
			return refused(i, "After", client.After(writer.Token()), client.MaxStale(time.Hour))
		},
		func(i int) error { return refused(i, "MaxStale", client.MaxStale(time.Since(cutAt)/2)) },
		func(i int) error {
			for {
				late := time.Since(cutAt) > bound
				if err := refused(i, "a read past the default bound"); err == nil || late {
					return err
				}
				time.Sleep(10 * time.Millisecond)
			}
		},
		func(i int) error {
			err := dbs[i].Put(ctx, "unacknowledged", nil)
			return unless(errors.Is(err, client.ErrOutcomeUnknown) || errors.Is(err, client.ErrUnavailable), "a commit on %s gave %v", minority[i], err)
		},
	}
	must(t, together(len(checks)*len(dbs), func(i int) error { return checks[i/len(dbs)](i % len(dbs)) }))
	must(t, await(t, watches))
	for _, db := range dbs {
		wantIn(t, begin(t, db, client.MaxStale(time.Hour)), "k", "old")
	}

	heal()
	for _, db := range dbs {
		eventually(t, func() error { return fails(db.Get(ctx, "k", client.Strict())) })
		wantIn(t, begin(t, db, client.MaxStale(time.Hour)), "k", "new")
	}
}

// A session that has seen a write must not lose it on a node that lags.
func TestSessionNeverGoesBack(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 1, 1)
	writer, lagging := c.Dial("core1"), c.Dial("vnode1")
	put(t, writer, "k", "old")
	wantStored(t, lagging, "k", "old")
	both := []string{c.Addr("core1"), c.Addr("vnode1")}
	network.follow(func(f *frame) error { // the vnode lags, and the clients cannot reach it yet
		if f.caller == "vnode1" || f.callee == "vnode1" {
			return errCut
		}
		return nil
	})
	wrote, read := dial(t, both, client.WithDirect(), client.WithRetryTimeout(0)), dial(t, both, client.WithDirect(), client.WithRetryTimeout(0))
	eventually(t, func() error { return wrote.Put(within(t), "k", []byte("new")) })
	eventually(t, func() error { return fails(read.Get(within(t), "k", client.Strict())) })
	must(t, c.Kill("core1"))
	network.heal()

	sessions, anyAge := []*client.DB{wrote, read}, client.MaxStale(time.Hour)
	wantIn(t, begin(t, lagging, anyAge), "k", "old")
	must(t, together(len(sessions), func(i int) error {
		for ctx := within(t); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			value, err := sessions[i].Get(ctx, "k", anyAge)
			if !errors.Is(err, client.ErrUnavailable) {
				return errors.Join(fmt.Errorf("session %d read %q", i, value), err)
			}
			if strings.Contains(err.Error(), "has not reached") {
				return nil
			}
		}
		return errors.New("the vnode was never asked")
	}))
}

func otherCore(than string) string {
	if than == "core1" {
		return "core2"
	}
	return "core1"
}
