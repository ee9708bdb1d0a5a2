package client_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// servers makes 100 reads, and returns the nodes that they went to, in order.
func servers(t *testing.T, n *network, db *client.DB) []string {
	t.Helper()
	var mu sync.Mutex
	asked := map[string]bool{}
	n.follow(func(f *frame) error {
		var request wire.ReadRequest
		if f.op == wire.OpRead && !f.answer && codec.Unmarshal(f.body, &request) == nil && len(request.Keys) > 0 {
			mu.Lock()
			defer mu.Unlock()
			asked[f.callee] = true
		}
		return nil
	})
	ctx := within(t)
	for range 100 {
		wantError(t, fails(db.Get(ctx, "absent")), client.ErrNotFound)
	}
	mu.Lock()
	defer mu.Unlock()
	return slices.Sorted(maps.Keys(asked))
}

func TestChoiceOfNodes(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 1, 2)
	uses := func(db *client.DB, want ...string) {
		t.Helper()
		eventually(t, func() error {
			got := servers(t, network, db)
			return unless(slices.Equal(got, want), "reads go to %v; want %v", got, want)
		})
	}
	fromCore, fromVnode, pinned := dial(t, []string{c.Addr("core1")}), dial(t, []string{c.Addr("vnode1")}), c.Dial("core1", "vnode2")
	uses(fromCore, "vnode1", "vnode2")
	uses(fromVnode, "vnode1", "vnode2")

	must(t, fails(c.Add(within(t), cluster.RoleCache)))
	uses(fromCore, "cache1", "vnode1", "vnode2")
	uses(pinned, "core1", "vnode2")

	must(t, errors.Join(c.Kill("vnode1"), c.Stop("cache1")))
	uses(fromVnode, "vnode2")
	must(t, c.Kill("vnode2"))
	uses(fromVnode, "core1")
	uses(pinned, "core1")
}

func TestTransactionKeepsItsSnapshotWhenItsNodeFails(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(c *testcluster.Cluster, n *network) error{
		"dies": func(c *testcluster.Cluster, _ *network) error { return c.Kill("vnode1") },
		"stalls": func(_ *testcluster.Cluster, n *network) error {
			n.stall(func(f *frame) bool { return f.callee == "vnode1" })
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, network := startBehind(t, 1, 1)
			db, writer := dial(t, []string{c.Addr("vnode1")}), c.Dial("core1")
			put(t, db, "a", "old")
			put(t, db, "b", "old")
			eventually(t, func() error {
				return unless(slices.Equal(servers(t, network, db), []string{"vnode1"}), "the vnode is not in use")
			})
			loser, winner := begin(t, db), begin(t, db)
			wantIn(t, loser, "a", "old")
			wantIn(t, winner, "a", "old")

			must(t, fail(c, network))
			put(t, writer, "b", "new")
			wantIn(t, loser, "b", "old")
			must(t, errors.Join(loser.Put("c", []byte("loser")), winner.Put("c", []byte("winner"))))
			must(t, winner.Commit())
			wantError(t, loser.Commit(), client.ErrConflict)
			wantStored(t, db, "c", "winner")
		})
	}
}

func TestDial(t *testing.T) {
	t.Parallel()
	c, _ := shared(t)
	ctx, network := within(t), newNetwork(t)
	listener := network.listen()
	closed := listener.Addr().String()
	silent := network.proxy("silent", c.Addr("core1"))
	must(t, listener.Close())
	greeted := make(chan struct{}, 100)
	network.stall(func(*frame) bool {
		greeted <- struct{}{}
		return true
	})

	wantError(t, fails(client.Dial(ctx, nil)), nil, "no address")
	wantError(t, fails(client.Dial(ctx, []string{"localhost"})), nil, "must be HOST:PORT")
	wantError(t, fails(client.Dial(ctx, []string{closed})), client.ErrUnavailable, closed, "refused")

	brief, cancel := context.WithCancel(ctx)
	waiting := start(func() error { return fails(client.Dial(brief, []string{silent})) })
	await(t, greeted)
	cancel()
	wantError(t, await(t, waiting), context.Canceled)

	// One good address is enough, and the context of Dial does not outlive it.
	brief, cancel = context.WithCancel(ctx)
	db, err := client.Dial(brief, []string{closed, silent, c.Addr("cache1")})
	cancel()
	must(t, err)
	defer db.Close()
	wantStored(t, db, "absent", missing)
}

// The address of a vnode that has gone is taken by another cluster, just as the
// DB's own is out of reach. Its writes must not land there.
func TestStrangerAtALearnedAddressIsNotAdopted(t *testing.T) {
	t.Parallel()
	c, ctx := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1}), within(t)
	db := dial(t, []string{c.Addr("core1")}, client.WithRetryTimeout(0))
	eventually(t, func() error {
		must(t, db.Put(ctx, "home", nil))
		return unless(statuses(t, c.Cluster)["vnode1"].Commits > 0, "the vnode is not in use")
	})
	must(t, errors.Join(c.Kill("core1"), c.Kill("vnode1")))

	network := newNetwork(t)
	stranger := testcluster.Start(t, local.Config{Cores: 1})
	surveys := make(chan struct{}, 1000)
	network.follow(func(f *frame) error {
		if f.op == wire.OpTopology && !f.answer {
			surveys <- struct{}{}
		}
		return nil
	})
	listener, err := net.Listen("tcp", c.Addr("vnode1"))
	must(t, err)
	network.serve(listener, "stranger", stranger.Addr("core1"))
	await(t, surveys)
	await(t, surveys) // so the first has been acted on
	for i := range 10 {
		wantError(t, db.Put(ctx, fmt.Sprint("astray", i), nil), client.ErrUnavailable)
	}

	must(t, c.Start(ctx, "core1"))
	eventually(t, func() error { return fails(db.Get(ctx, "home")) })
}
