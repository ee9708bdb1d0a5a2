package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/pprof"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
)

func TestKeysAndValuesComeBackFromEveryNode(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db, ctx := dial(t, c.Addrs()), within(t)
	keys := []string{p + "nil", p + "empty", p + "\x00", p + "\x00\x00", p + "\xff\xfe", p + "a\nb", p + "deleted", p + "never"}
	want := [][]byte{{}, {}, {0}, {0, 0}, {0xff, 0xc0}, []byte("é"), nil, nil}
	must(t, errors.Join(db.Put(ctx, keys[0], nil), db.Put(ctx, p+"deleted", []byte("x"))))
	for i := 1; want[i] != nil; i++ {
		must(t, db.Put(ctx, keys[i], want[i]))
	}
	must(t, errors.Join(db.Delete(ctx, p+"deleted"), db.Delete(ctx, p+"absent")))

	same := func(a, b []byte) bool { return bytes.Equal(a, b) && (a == nil) == (b == nil) }
	for _, name := range c.Running() {
		reader := pin(t, c.Addr(name))
		for range 2 { // fetched, and then cached
			for i, key := range keys {
				value, err := reader.Get(ctx, key, client.After(db.Token()))
				if !same(value, want[i]) || errors.Is(err, client.ErrNotFound) != (want[i] == nil) {
					t.Errorf("%s: %q holds %#v, with error %v", name, key, value, err)
				}
			}
			if values, err := reader.GetMany(ctx, keys); !slices.EqualFunc(values, want, same) {
				t.Errorf("%s: GetMany gave %#v, with error %v", name, values, err)
			}
		}
	}
}

func TestTransactionSeesItsOwnWritesAndNobodyElseDoes(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	put(t, db, p+"a", "old")
	put(t, db, p+"b", "old")
	tx := begin(t, db)
	wantIn(t, tx, p+"a", "old")
	must(t, errors.Join(tx.Put(p+"a", []byte("new")), tx.Delete(p+"b"), tx.Delete(p+"c"), tx.Put(p+"c", nil), tx.Put(p+"d", nil), tx.Delete(p+"d")))
	want := map[string]string{"a": "new", "b": missing, "c": "", "d": missing}
	for key, value := range want {
		wantIn(t, tx, p+key, value)
	}
	if values, err := tx.GetMany([]string{p + "b", p + "c"}); err != nil || values[0] != nil || values[1] == nil {
		t.Errorf("GetMany of a deleted and an empty key: %#v, %v", values, err)
	}
	wantStored(t, db, p+"a", "old")
	wantStored(t, db, p+"c", missing)
	must(t, tx.Commit())
	for key, value := range want {
		wantStored(t, db, p+key, value)
	}
}

func TestCallerOwnsValues(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	put(t, db, p+"stored", "value")
	tx, given := begin(t, db), []byte("value")
	must(t, tx.Put(p+"own", given))
	clear(given)
	for _, key := range []string{p + "own", p + "stored"} {
		values, err := tx.GetMany([]string{key, key})
		must(t, err)
		if clear(values[0]); string(values[1]) != "value" {
			t.Errorf("%s: two results share memory", key)
		}
	}
	for row, err := range tx.Scan(client.Prefix(p)) {
		must(t, err)
		clear(row.Value)
	}
	wantIn(t, tx, p+"stored", "value")
	must(t, tx.Commit())
	wantStored(t, db, p+"own", "value")
}

func TestGetManyAcrossRequestsAndReplies(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db, ctx, rng := dial(t, c.Addrs()), within(t), seeded(t)
	stored := map[string][]byte{}
	var keys []string
	for i := range 1500 {
		key := fmt.Sprint(p, i)
		switch keys = append(keys, key); {
		case i < 8: // two of them fill a reply
			stored[key] = bytes.Repeat([]byte{byte(i)}, 600*units.KiB)
		case i%3 > 0:
			stored[key] = []byte(key)
		}
	}
	must(t, db.Update(ctx, func(tx *client.Tx) (err error) {
		for key, value := range stored {
			err = errors.Join(err, tx.Put(key, value))
		}
		return err
	}))
	keys = append(keys, keys[0], keys[100])
	for _, name := range c.Running() {
		reader := pin(t, c.Addr(name))
		for range 2 { // the large values side by side, and then anywhere
			values, err := reader.GetMany(ctx, keys, client.After(db.Token()))
			must(t, err)
			for i, key := range keys {
				if !bytes.Equal(values[i], stored[key]) {
					t.Fatalf("%s: %s holds %.20q; want %.20q", name, key, values[i], stored[key])
				}
			}
			rng.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
		}
		slices.Sort(keys)
	}
	if values, err := db.GetMany(ctx, nil); len(values) != 0 || err != nil {
		t.Errorf("GetMany of no keys: %v, %v", values, err)
	}
}

func TestNothingIsWrittenUnlessTheFunctionSucceeds(t *testing.T) {
	t.Parallel()
	errMine := errors.New("mine")
	for name, test := range map[string]struct {
		then func(tx *client.Tx) error
		says string
	}{
		"error":                  {func(*client.Tx) error { return errMine }, "mine"},
		"another's conflict":     {func(*client.Tx) error { return client.ErrConflict }, "conflicts"},
		"panic":                  {func(*client.Tx) error { panic(errMine) }, "panic: mine"},
		"Commit":                 {(*client.Tx).Commit, "ended by Update or View"},
		"Rollback, ignored":      {ignoring((*client.Tx).Rollback), "ended by Update or View"},
		"failed Put, ignored":    {ignoring(func(tx *client.Tx) error { return tx.Put("", nil) }), "key is empty"},
		"failed Delete, ignored": {ignoring(func(tx *client.Tx) error { return tx.Delete("") }), "key is empty"},
		"bad TTL, ignored":       {ignoring(func(tx *client.Tx) error { return tx.Put("k", nil, client.TTL(0)) }), "TTL is 0s"},
		"failed Expire, ignored": {ignoring(func(tx *client.Tx) error { return tx.Expire("", time.Hour) }), "key is empty"},
	} {
		t.Run(name, func(t *testing.T) {
			db, p := sharedDB(t)
			var runs []*client.Tx
			err := func() (err error) {
				defer func() {
					if cause := recover(); cause != nil {
						err = fmt.Errorf("panic: %v", cause)
					}
				}()
				return db.Update(within(t), func(tx *client.Tx) error {
					runs = append(runs, tx)
					return errors.Join(tx.Put(p+"k", nil), test.then(tx))
				})
			}()
			wantError(t, err, nil, test.says)
			if len(runs) != 1 {
				t.Fatalf("the function ran %d times", len(runs))
			}
			wantEnded(t, runs[0])
			wantStored(t, db, p+"k", missing)
		})
	}
}

func ignoring(step func(*client.Tx) error) func(*client.Tx) error {
	return func(tx *client.Tx) error {
		_ = step(tx)
		return nil
	}
}

func TestUpdateRunsAgainOnConflict(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	const losses = 12
	runs := 0
	must(t, db.Update(within(t), func(tx *client.Tx) error {
		err := errors.Join(fails(tx.Increment(p+"n", 1)), tx.Put(fmt.Sprint(p, "run", runs), nil))
		if runs++; runs <= losses {
			put(t, db, p+"n", fmt.Sprint(100*runs))
		}
		return err
	}))
	wantStored(t, db, p+"n", fmt.Sprint(100*losses+1))
	wantStored(t, db, p+"run0", missing)
}

func TestReadOnlyTransactionsRefuseWrites(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	put(t, db, p+"k", "1")
	write := func(tx *client.Tx) error {
		for _, err := range []error{tx.Put(p+"k", nil), tx.Delete(p + "k"), fails(tx.Increment(p+"k", 1)), tx.Expire(p+"k", time.Hour), tx.Persist(p + "k")} {
			wantError(t, err, client.ErrReadOnly)
		}
		wantIn(t, tx, p+"k", "1")
		return nil
	}
	must(t, db.View(within(t), write))
	tx := begin(t, db, client.ReadOnly())
	must(t, write(tx))
	wantError(t, tx.Commit(), client.ErrReadOnly)
	wantStored(t, db, p+"k", "1")
}

func wantEnded(t *testing.T, tx *client.Tx) {
	t.Helper()
	_, _, ttlErr := tx.TTL("k")
	for _, err := range []error{
		fails(tx.Get("k")), fails(tx.GetMany(nil)), tx.Put("k", nil), tx.Delete("k"), fails(tx.Increment("k", 1)),
		tx.Expire("k", time.Hour), tx.Persist("k"), ttlErr, fails(scanKeys(tx, client.Range{})),
	} {
		wantError(t, err, client.ErrClosed, "the transaction has ended")
	}
}

func TestUseAfterTheEnd(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	for value, end := range map[string]func(*client.Tx) error{"": (*client.Tx).Commit, missing: (*client.Tx).Rollback} {
		tx := begin(t, db)
		must(t, tx.Put(p+value, nil))
		must(t, end(tx))
		wantEnded(t, tx)
		wantError(t, tx.Commit(), client.ErrClosed)
		must(t, tx.Rollback())
		wantStored(t, db, p+value, value)
	}
	var escaped *client.Tx
	must(t, db.View(within(t), func(tx *client.Tx) error {
		escaped = tx
		return nil
	}))
	wantEnded(t, escaped)
}

// The cluster shares this process, so the DB's goroutines are told from the nodes'
// by a profiler label, which they inherit.
func TestCloseEndsEverything(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	running := func() error {
		var profile strings.Builder
		must(t, pprof.Lookup("goroutine").WriteTo(&profile, 1))
		stacks := slices.DeleteFunc(strings.Split(profile.String(), "\n\n"), func(stack string) bool { return !strings.Contains(stack, `"owner":"`+p) })
		return unless(len(stacks) == 0, "goroutines remain:\n%s", strings.Join(stacks, "\n\n"))
	}
	var db *client.DB
	var open *client.Tx
	var watching <-chan error
	ctx := context.WithoutCancel(t.Context())
	pprof.Do(ctx, pprof.Labels("owner", p), func(context.Context) {
		db = dial(t, c.Addrs())
		open = begin(t, db)
		version := put(t, db, p+"large", strings.Repeat("x", 200*units.KiB))
		must(t, errors.Join(fails(db.Increment(ctx, p+"n", 1)), fails(scanKeys(open, client.Prefix(p))), open.Put(p+"late", nil)))
		began := make(chan struct{})
		watching = start(func() error {
			for _, err := range db.WatchFrom(ctx, client.Key(p+"large"), version-1) {
				if err != nil {
					return err
				}
				close(began)
			}
			return nil
		})
		await(t, began)
	})
	if running() == nil {
		t.Fatal("the open DB's goroutines were not found")
	}

	must(t, together(2, func(int) error { return db.Close() }))
	for _, err := range []error{
		await(t, watching), fails(open.Get(p + "n")), open.Commit(), fails(db.Begin(ctx)), fails(db.Get(ctx, "k")), db.Put(ctx, p+"late", nil),
		fails(db.Increment(ctx, p+"late", 1)), fails(db.Watch(ctx, client.Range{})), fails(firstChange(db.WatchFrom(ctx, client.Range{}, 0))),
	} {
		wantError(t, err, client.ErrClosed)
	}
	eventually(t, running)
	wantStored(t, dial(t, c.Addrs()), p+"late", missing)
}

func TestContextThatEndsBeforeTheCommitWritesNothing(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	ctx, cancel := context.WithCancel(within(t))
	defer cancel()
	open, err := db.Begin(ctx)
	must(t, errors.Join(err, open.Put(p+"k", nil)))

	runs := 0
	contested := db.Update(ctx, func(tx *client.Tx) error {
		err := errors.Join(fails(tx.Increment(p+"n", 1)), tx.Put(p+"k", nil))
		put(t, db, p+"n", "0")
		if runs++; runs == 3 {
			cancel()
		}
		return err
	})
	wantError(t, contested, client.ErrConflict, "2 times")
	for _, err := range []error{contested, fails(open.Get(p + "n")), open.Commit(), db.Put(ctx, p+"k", nil), fails(db.Get(ctx, p+"k")), fails(db.Increment(ctx, p+"k", 1))} {
		if wantError(t, err, context.Canceled); errors.Is(err, client.ErrOutcomeUnknown) || errors.Is(err, client.ErrUnavailable) {
			t.Errorf("a plain cancellation is reported as %v", err)
		}
	}
	wantStored(t, db, p+"k", missing)
}
