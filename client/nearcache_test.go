package client_test

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var roomy = client.WithNearCache(16 * units.MiB)

// cacheRig is a client with a near cache behind a network, and a writer beside it.
type cacheRig struct {
	*network
	db, writer *client.DB
	prefix     string
}

func startCached(t *testing.T, opts ...client.Option) cacheRig {
	t.Parallel()
	c, prefix := shared(t)
	n := newNetwork(t)
	return cacheRig{n, pin(t, n.proxy("vnode1", c.Addr("vnode1")), append([]client.Option{roomy}, opts...)...), dial(t, c.Addrs()), prefix}
}

func isChanges(f *frame) bool { return f.op == wire.OpChanges && f.answer }

// wantCached waits until db reads a value from its cache.
func wantCached(t *testing.T, db *client.DB, key, want string) {
	t.Helper()
	eventually(t, func() error {
		before := db.CacheStats().Keys.Hits
		value, err := db.Get(within(t), key)
		if errors.Is(err, client.ErrNotFound) {
			value, err = []byte(missing), nil
		}
		return unless(err == nil && string(value) == want && db.CacheStats().Keys.Hits > before, "%s is %q (%v), or not cached", key, value, err)
	})
}

func TestAHitMakesNoCallAndStrictDoes(t *testing.T) {
	r := startCached(t)
	a, absent := r.prefix+"a", r.prefix+"absent"
	put(t, r.writer, a, "1")
	wantCached(t, r.db, a, "1")
	wantCached(t, r.db, absent, missing)

	release := r.stall(func(*frame) bool { return true })
	tx := begin(t, r.db, client.ReadOnly(), client.MaxStale(time.Hour))
	value, err := tx.Get(a)
	must(t, err)
	value[0] = 'x' // the caller owns it
	wantIn(t, tx, a, "1")
	wantIn(t, tx, absent, missing)
	release()

	defer r.stall(isChanges)()
	put(t, r.writer, a, "2")
	wantStored(t, r.db, a, "2")
	put(t, r.db, a, "3")
	wantIn(t, begin(t, r.db), a, "3")
	put(t, r.writer, a, "4")
	before := r.db.CacheStats().Keys
	wantIn(t, begin(t, r.db, client.After(r.writer.Token())), a, "4")
	if after := r.db.CacheStats().Keys; after.Stale != before.Stale+1 || after.Misses() != before.Misses()+1 {
		t.Errorf("the counts went from %+v to %+v", before, after)
	}
}

func TestACachedValueIsNeverMixedWithANewerOne(t *testing.T) {
	r := startCached(t)
	a, b, c := r.prefix+"a", r.prefix+"b", r.prefix+"c"
	setAll := func(value string) {
		must(t, r.writer.Update(within(t), func(tx *client.Tx) error {
			return errors.Join(tx.Put(a, []byte(value)), tx.Put(b, []byte(value)), tx.Put(c, []byte(value)))
		}))
	}
	setAll("old")
	wantCached(t, r.db, a, "old")
	defer r.stall(isChanges)()
	setAll("new")

	// From the cache and then a node, at the cached version; from a node and then not the cache.
	tx := begin(t, r.db, client.ReadOnly(), client.MaxStale(time.Hour), client.NoSession())
	wantIn(t, tx, a, "old")
	wantIn(t, tx, b, "old")
	tx = begin(t, r.db, client.ReadOnly(), client.After(r.writer.Token()))
	wantIn(t, tx, c, "new")
	wantIn(t, tx, a, "new")

	// Both versions of a are kept.
	before := r.db.CacheStats().Keys
	tx = begin(t, r.db, client.ReadOnly(), client.MaxStale(time.Hour), client.NoSession())
	wantIn(t, tx, b, "old")
	wantIn(t, tx, a, "old")
	wantIn(t, tx, c, "old")
	if after := r.db.CacheStats().Keys; after.Hits != before.Hits+2 || after.Consistency != before.Consistency+1 {
		t.Errorf("the counts went from %+v to %+v", before, after)
	}
}

func TestAnInvalidationOvertakesTheReply(t *testing.T) {
	r := startCached(t)
	key, witness := r.prefix+"key", r.prefix+"witness"
	put(t, r.db, key, "old")

	answered, announced := make(chan struct{}), make(chan struct{})
	var held, seen atomic.Bool
	r.follow(func(f *frame) error {
		var reply wire.ReadReply
		switch {
		case f.op == wire.OpRead && f.answer && codec.Unmarshal(f.body, &reply) == nil && len(reply.Items) > 0 && !held.Swap(true):
			close(answered)
			<-announced
		case isChanges(f) && strings.Contains(string(f.body), witness) && !seen.Swap(true):
			close(announced)
		}
		return nil
	})
	read := start(func() error { return fails(r.db.Get(within(t), key)) })
	await(t, answered)
	put(t, r.writer, key, "new")
	eventually(t, func() error { // a later batch, so that the first has passed
		put(t, r.writer, witness, "")
		return unless(seen.Load(), "no change has been announced")
	})
	must(t, await(t, read))
	wantIn(t, begin(t, r.db, client.After(r.writer.Token())), key, "new")
	wantCached(t, r.db, key, "new")
}

func TestOnlyTheStreamOfChangesStalls(t *testing.T) {
	r := startCached(t)
	key := r.prefix + "key"
	put(t, r.writer, key, "old")
	wantCached(t, r.db, key, "old")
	release := r.stall(isChanges)
	put(t, r.writer, key, "new")
	const bound = 400 * time.Millisecond
	for acknowledged, late := time.Now(), false; !late; {
		late = time.Since(acknowledged) > bound
		if value, err := r.db.Get(within(t), key, client.MaxStale(bound)); err != nil || late && string(value) != "new" {
			t.Fatalf("past the bound it reads %q, %v", value, err)
		}
	}
	release()
	wantCached(t, r.db, key, "new")
}

func TestOneInvalidationIsLostAndThenWritesStop(t *testing.T) {
	t.Parallel()
	c, n := testcluster.Start(t, local.Config{Cores: 1}), newNetwork(t)
	db, writer := pin(t, n.proxy("core1", c.Addr("core1")), roomy), c.Dial()
	put(t, writer, "other", "same")
	wantCached(t, db, "other", "same")
	wantCached(t, db, "key", missing)
	var lost atomic.Bool
	n.follow(func(f *frame) error {
		if isChanges(f) && strings.Contains(string(f.body), "key") && !lost.Swap(true) {
			return errLost
		}
		return nil
	})
	put(t, writer, "key", "new")
	eventually(t, func() error { return unless(db.CacheStats().Repairs > 0, "the gap has not been noticed") })
	wantCached(t, db, "key", "new")
	wantCached(t, db, "other", "same")
}

func TestAGapLongerThanTheHistory(t *testing.T) {
	t.Parallel()
	c, n := testcluster.Start(t, local.Config{Cores: 1, Core: history(500 * time.Millisecond)}), newNetwork(t)
	db, writer := pin(t, n.proxy("core1", c.Addr("core1")), roomy), c.Dial()
	wantCached(t, db, "key", missing)
	n.follow(func(f *frame) error { return map[bool]error{true: errCut}[f.op == wire.OpChanges] })
	outlive(t, writer, put(t, writer, "key", "new"))
	n.heal()
	wantCached(t, db, "another", missing)
	wantIn(t, begin(t, db, client.After(writer.Token())), "key", "new")
	put(t, writer, "key", "newer")
	wantCached(t, db, "key", "newer")
}

func TestTheCacheKeepsToItsSizeAndPrefixes(t *testing.T) {
	t.Parallel()
	c, prefix := shared(t)
	const limit, keys = 256 * units.KiB, 200
	db := dial(t, c.Addrs(), client.WithNearCache(limit, prefix+"in/"))
	var names []string
	must(t, db.Update(within(t), func(tx *client.Tx) (err error) {
		names = nil
		for i := range keys {
			names = append(names, fmt.Sprint(prefix, "in/", i))
			err = errors.Join(err, tx.Put(names[i], make([]byte, 8*units.KiB)))
		}
		return err
	}))
	eventually(t, func() error {
		must(t, fails(db.GetMany(within(t), names)))
		return unless(db.CacheStats().Keys.Capacity > 0, "nothing was missed for lack of room")
	})
	before := db.CacheStats()
	if before.Bytes > limit || before.Bytes < limit/2 || before.Keys.Compulsory < keys {
		t.Errorf("the statistics are %+v", before)
	}
	for range 2 {
		wantIn(t, begin(t, db), prefix+"out", missing)
	}
	if after := db.CacheStats(); after.Keys != before.Keys {
		t.Errorf("a key outside the prefixes changed %+v to %+v", before.Keys, after.Keys)
	}
	wantError(t, fails(client.Dial(within(t), c.Addrs(), client.WithNearCache(100))), nil, "at least 64 KiB")
}

func TestAForgedTokenHarmsOnlyItsTransaction(t *testing.T) {
	r := startCached(t)
	constant := client.Cacheable("constant", func(*client.Tx, int) (int, error) { return 1, nil })
	raw, err := base64.RawURLEncoding.DecodeString(string(r.db.Token()))
	must(t, err)
	raw[len(raw)-8] = 0x10
	wantCached(t, r.db, r.prefix, missing)
	for _, token := range []client.Token{"", client.Token(base64.RawURLEncoding.EncodeToString(raw))} {
		must(t, fails(constant(begin(t, r.db, client.After(token)), 0)))
	}
	put(t, r.db, r.prefix, "works")
	wantIn(t, begin(t, r.db), r.prefix, "works")
}

func TestAppendValueFillsTheCallersBuffer(t *testing.T) {
	r := startCached(t)
	full, empty, absent, own := r.prefix+"full", r.prefix+"empty", r.prefix+"absent", r.prefix+"own"
	stored := map[string]string{full: "value", empty: "", absent: missing}
	put(t, r.writer, full, "value")
	put(t, r.writer, empty, "")
	for key, value := range stored {
		wantCached(t, r.db, key, value)
	}
	stored[own] = "written"
	before := r.db.CacheStats().Keys
	for source, db := range map[string]*client.DB{"a node": r.writer, "the near cache": r.db} {
		tx := begin(t, db, client.MaxStale(time.Hour))
		must(t, tx.Put(own, []byte("written")))
		for key, value := range stored {
			for _, dst := range [][]byte{nil, make([]byte, 0, 16), []byte("tight:")[:6:6], append(make([]byte, 0, 16), "roomy:"...)} {
				want, wantErr := string(dst)+value, error(nil)
				if value == missing {
					want, wantErr = string(dst), client.ErrNotFound
				}
				got, err := tx.AppendValue(dst, key)
				if string(got) != want || !errors.Is(err, wantErr) {
					t.Fatalf("from %s: got %q, %v; want %q, %v", source, got, err, want, wantErr)
				}
				if cap(dst) == 16 && &got[:1][0] != &dst[:1][0] {
					t.Errorf("from %s: %q is not in the buffer", source, got)
				}
				clear(got[:cap(got)])
				wantIn(t, tx, key, value)
				if bytes.ContainsFunc(got[:cap(got)], func(r rune) bool { return r != 0 }) {
					t.Errorf("from %s: a later read wrote %q to the buffer", source, got[:cap(got)])
				}
			}
		}
	}
	if after := r.db.CacheStats().Keys; after.Hits == before.Hits {
		t.Errorf("nothing came from the near cache: the counts went from %+v to %+v", before, after)
	}
}

func TestAppendValueJoinsTheReadSet(t *testing.T) {
	r := startCached(t)
	put(t, r.writer, r.prefix, "1")
	wantCached(t, r.db, r.prefix, "1")
	tx := begin(t, r.db)
	value, err := tx.AppendValue(nil, r.prefix)
	must(t, errors.Join(err, tx.Put(r.prefix+"copy", value)))
	put(t, r.writer, r.prefix, "2")
	wantError(t, tx.Commit(), client.ErrConflict)
}
