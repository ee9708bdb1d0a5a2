package client_test

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var errInsufficient = errors.New("insufficient funds")

// The reader's node, or its near cache, lacks the deposit until the function has run once.
func TestUpdateDecidesOnCurrentData(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 1, 1)
	ctx, writer := within(t), c.Dial("core1")
	exists := client.Cacheable("exists", func(tx *client.Tx, key string) (bool, error) {
		_, err := tx.Get(key)
		return err == nil, nil
	})
	looks := map[string]func(tx *client.Tx, key string) (bool, error){
		"get": func(tx *client.Tx, key string) (bool, error) { return fails(tx.Get(key)) == nil, nil },
		"relaxed": func(tx *client.Tx, key string) (bool, error) {
			return fails(tx.GetRelaxed(key, client.Within(1))) == nil, nil
		},
		"cacheable": exists,
		"scan": func(tx *client.Tx, key string) (bool, error) {
			keys, err := scanKeys(tx, client.Key(key))
			return len(keys) > 0, err
		},
	}
	for i, opts := range [][]client.Option{nil, {client.WithNearCache(1 << 20)}} {
		reader := pin(t, c.Addr("vnode1"), opts...)
		for name, look := range looks {
			for _, otherwise := range []error{nil, errInsufficient} {
				key := fmt.Sprint(name, i, otherwise)
				must(t, reader.View(ctx, func(tx *client.Tx) error { return fails(look(tx, key)) }, client.Strict()))
				release := network.stall(func(f *frame) bool { return f.op == wire.OpFollow && f.answer })
				put(t, writer, key, "100")
				err := reader.Update(ctx, func(tx *client.Tx) error {
					defer release()
					found, err := look(tx, key)
					if !found {
						return cmp.Or(err, otherwise)
					}
					return tx.Delete(key)
				})
				must(t, err)
				wantStored(t, writer, key, missing)
			}
		}
	}
}

func TestOnlyAnUpdateThatCommitsNothingAsksForConfirmation(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 1, 0)
	db, ctx := c.Dial(), within(t)
	var confirmations atomic.Int32
	var refuse atomic.Bool
	network.follow(func(f *frame) error {
		if f.op == wire.OpConfirm && !f.answer {
			if confirmations.Add(1); refuse.Load() {
				return wire.Errorf(wire.CodeInvalid, "this node does not serve request 34")
			}
		}
		return nil
	})
	read := func(tx *client.Tx) error { return fails(tx.GetMany([]string{"k"})) }
	want := func(why string, asks, runs int32, fn func(*client.Tx) error, opts ...client.TxOption) {
		t.Helper()
		var ran int32
		must(t, db.Update(ctx, func(tx *client.Tx) error { ran++; return fn(tx) }, opts...))
		if asked := confirmations.Swap(0); asked != asks || ran != runs {
			t.Errorf("%s: %d confirmations and %d runs, not %d and %d", why, asked, ran, asks, runs)
		}
	}
	want("it writes", 0, 1, func(tx *client.Tx) error { return cmp.Or(read(tx), tx.Put("k", nil)) })
	want("it reads nothing", 0, 1, func(*client.Tx) error { return nil })
	want("it may be stale", 0, 1, read, client.MaxStale(time.Second))
	want("it is strict", 0, 1, read, client.Strict())
	want("it is current", 1, 1, read)
	refuse.Store(true)
	want("its node is of the first release", 1, 2, read)
}
