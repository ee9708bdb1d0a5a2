package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// fill writes exactly size bytes of keys and values.
func fill(tx *client.Tx, prefix string, size int) (err error) {
	for i := 0; size > 0 && err == nil; i++ {
		key := fmt.Sprint(prefix, i)
		value := make([]byte, min(size-len(key), 4*units.MiB))
		size, err = size-len(key)-len(value), tx.Put(key, value)
	}
	return err
}

func manyKeys(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%s%06d", prefix, i)
	}
	return keys
}

func putAll(tx *client.Tx, keys []string, opts ...client.PutOption) (err error) {
	for i := 0; i < len(keys) && err == nil; i++ {
		err = tx.Put(keys[i], nil, opts...)
	}
	return err
}

func TestAtTheLimits(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: history(testcluster.Patience)})
	db := c.Dial()
	t.Run("key and value", func(t *testing.T) {
		key, value := strings.Repeat("\xff", 4*units.KiB), strings.Repeat("v", 4*units.MiB)
		version := put(t, db, key, value)
		put(t, db, "\x00", "least")
		wantStored(t, db, key, value)
		wantStored(t, db, "\x00", "least")
		must(t, db.Update(within(t), func(tx *client.Tx) error {
			if keys, err := scanKeys(tx, client.Key(key)); len(keys) != 1 {
				t.Errorf("a scan of the longest key: %d keys, %v", len(keys), err)
			}
			return tx.Delete(key)
		}))
		if change, err := firstChange(db.WatchFrom(within(t), client.Key(key), version-1)); err != nil || string(change.Writes[0].Value) != value {
			t.Errorf("a watch of the longest key does not give its value: %v", err)
		}
	})
	t.Run("bytes", func(t *testing.T) {
		must(t, db.Update(within(t), func(tx *client.Tx) error {
			// A write that is replaced no longer counts.
			return errors.Join(tx.Put("big0", []byte("replaced")), fill(tx, "big", 16*units.MiB))
		}))
		values, err := db.GetMany(within(t), []string{"big0", "big1", "big2", "big3"})
		if size := len(bytes.Join(values, nil)); err != nil || size != 16*units.MiB-4*len("big0") {
			t.Errorf("%d bytes came back, with error %v", size, err)
		}
	})
	t.Run("keys", func(t *testing.T) {
		keys := manyKeys("k", 100_000)
		must(t, db.Update(within(t), func(tx *client.Tx) error {
			// A key that is read and written counts once.
			return errors.Join(fails(tx.GetMany(keys[:10])), putAll(tx, keys), fails(tx.GetMany(keys[:20])))
		}))
		wantStored(t, db, keys[0], "")
		wantStored(t, db, keys[len(keys)-1], "")
	})
}

func TestPastTheLimits(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	long, mark := strings.Repeat("k", 4*units.KiB+1), p+"mark"
	for name, test := range map[string]struct {
		step func(tx *client.Tx) error
		says string
	}{
		"key to put":    {func(tx *client.Tx) error { return tx.Put(long, nil) }, "key is 4097 bytes; the limit is 4 KiB"},
		"key to delete": {func(tx *client.Tx) error { return tx.Delete(long) }, "key is 4097 bytes; the limit is 4 KiB"},
		"key to get":    {func(tx *client.Tx) error { return fails(tx.Get(long)) }, "key is 4097 bytes; the limit is 4 KiB"},
		"bound":         {func(tx *client.Tx) error { return fails(scanKeys(tx, client.Range{End: long + "k"})) }, "the limit is 4 KiB"},
		"value":         {func(tx *client.Tx) error { return tx.Put(p, make([]byte, 4*units.MiB+1)) }, "value is 4194305 bytes; the limit is 4 MiB"},
		"value, by far": {func(tx *client.Tx) error { return tx.Put(p, make([]byte, 5*units.MiB)) }, "MiB; the limit is 4 MiB"},
		"bytes":         {func(tx *client.Tx) error { return fill(tx, p, 16*units.MiB+1-len(mark)) }, "transaction is 16777217 bytes; the limit is 16 MiB"},
		"keys written":  {func(tx *client.Tx) error { return putAll(tx, manyKeys(p, 100_000)) }, "transaction has 100001 keys; the limit is 100000"},
		"keys read":     {func(tx *client.Tx) error { return fails(tx.GetMany(manyKeys(p, 100_000))) }, "transaction has 100001 keys; the limit is 100000"},
	} {
		t.Run(name, func(t *testing.T) {
			err := db.Update(within(t), func(tx *client.Tx) error { return errors.Join(tx.Put(mark, nil), test.step(tx)) })
			wantError(t, err, client.ErrTooLarge, test.says)
			if keys, err := scanKeys(begin(t, db, client.Strict()), client.Prefix(p)); len(keys) > 0 || err != nil {
				t.Errorf("%d keys were written (%v)", len(keys), err)
			}
		})
	}
	wantError(t, db.Put(within(t), "", nil), client.ErrEmptyKey, "1 byte to 4 KiB")
	wantError(t, fails(db.Get(within(t), "")), client.ErrEmptyKey)
}

func TestArgumentsThatCanNeverBeRight(t *testing.T) {
	t.Parallel()
	c, key := shared(t)
	db, ctx := dial(t, c.Addrs()), within(t)
	for _, err := range []error{
		fails(client.Dial(ctx, nil)),
		fails(client.Dial(ctx, []string{"no port"})),
		fails(client.Dial(ctx, c.Addrs(), client.WithNearCache(1))),
		fails(db.Get(ctx, key, client.MaxStale(-1))),
		fails(db.Get(ctx, key, client.After("made up"))),
		db.Put(ctx, key, nil, client.TTL(0)),
		fails(begin(t, db).GetRelaxed(key, client.Within(-1))),
		fails(begin(t, db).GetRelaxed(key, client.WithinValue(1, 0))),
		fails(firstChange(db.WatchFrom(ctx, client.Range{}, 1<<60))),
	} {
		wantError(t, err, client.ErrInvalid)
	}
}
