package core_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/vnode"
)

func TestCoresMoveOneAtATimeUnderLoad(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1, func(cfg *core.Config) {
		host, _, _ := net.SplitHostPort(cfg.Listen)
		cfg.Listen = net.JoinHostPort(host, "0")
	})
	l := startLedger(t, r.Dial())
	for _, name := range []string{"core1", "core2", "core3"} {
		must(t, r.Stop(name))
		r.start(name)
		testcluster.Eventually(t, func() error { return serving(r.Addr(name)) })
		l.advance(3)
	}
	r.wantVoters(3)
	l.finish(r.Cluster)
}

func TestCoresThatMoveTogetherRecoverUnaided(t *testing.T) {
	t.Parallel()
	for name, move := range map[string]func(addrs, unused []string){
		"all":                        func(addrs, unused []string) { copy(addrs, unused) },
		"two":                        func(addrs, unused []string) { copy(addrs[1:], unused) },
		"one":                        func(addrs, unused []string) { addrs[0] = unused[0] },
		"two exchange addresses":     func(addrs, _ []string) { addrs[0], addrs[1] = addrs[1], addrs[0] },
		"all take another's address": func(addrs, _ []string) { addrs[0], addrs[1], addrs[2] = addrs[1], addrs[2], addrs[0] },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := foundSite(t)
			for sum := range int64(2) {
				s.kill(0, 1, 2)
				move(s.addrs, s.copied().addrs)
				s.start(0, 1, 2)
				s.awaitVoters(3)
				s.wantIncrement(2 + sum)
			}
			s.verify()
		})
	}
}

func TestACoreThatMissedTheMoveJoinsLater(t *testing.T) {
	t.Parallel()
	for name, moves := range map[string]bool{"at a new address": true, "at its old address": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			before := foundSite(t)
			before.kill(2)
			before.wantIncrement(2)
			before.kill(0, 1)
			s := before.copied()
			if !moves {
				s.addrs[2] = before.addrs[2]
			}
			s.start(0, 1)
			s.awaitVoters(2)
			s.wantIncrement(3)
			s.start(2)
			s.awaitVoters(3)
			s.kill(0)
			s.wantIncrement(4)
		})
	}
}

// Its request to be removed cannot commit until they have regrouped.
func TestOneOfTwoCoresMoves(t *testing.T) {
	t.Parallel()
	s := newSite(t, newSimDisk(), newSimDisk())
	must(t, s.startWith(0, func(cfg *core.Config) { cfg.Join = nil }))
	s.start(1)
	for sum := range int64(4) {
		s.awaitVoters(2)
		s.wantIncrement(1 + sum)
		follower := 1 - s.leader()
		s.kill(follower)
		s.move(follower)
		s.start(follower)
	}
	s.awaitVoters(2)
}

func TestTheCoreWithTheLongestLogIsLostJustAfterAMove(t *testing.T) {
	t.Parallel()
	for name, returns := range map[string]bool{"and moves again": true, "for good": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := foundSite(t)
			leader := s.leader()
			db := dial(t, s.addrs[leader:leader+1], client.WithDirect())
			s.kill((leader+1)%3, (leader+2)%3)
			ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
			defer cancel()
			wantError(t, db.Put(ctx, "unreplicated", nil), "")
			s.kill(leader)
			s.move(0, 1, 2)
			s.start(0, 1, 2)
			for _, addr := range s.addrs {
				testcluster.Eventually(t, func() error {
					var standing wire.Standing
					if _, err := transport.Ask(t.Context(), addr, wire.Hello{}, wire.OpStanding, new(wire.Standing), &standing); err != nil || !standing.Seated() {
						return fmt.Errorf("%s has no seat (%w)", addr, err)
					}
					return nil
				})
			}
			if s.kill(leader); returns {
				s.move(leader)
				s.start(leader)
			}
			s.wantIncrement(2)
		})
	}
}

func TestACoreThatMissedSeveralMovesMakesUpAMajority(t *testing.T) {
	t.Parallel()
	s := foundSite(t)
	s.kill(2)
	for sum := range int64(2) {
		s.kill(0, 1)
		s.move(0)
		s.start(0, 1)
		s.awaitVoters(2)
		s.wantIncrement(2 + sum)
	}
	s.kill(1)
	s.start(2)
	s.awaitVoters(2)
	s.wantIncrement(4)
}

// A core of the first release would take any lineage's word, so it must not be spoken to.
func TestACoreOfFormat1IsOnlyOfTheFirstLineage(t *testing.T) {
	t.Parallel()
	old := wire.Hello{Cluster: cluster.NewID(), Node: wire.Node{Role: cluster.RoleCore, Name: "old"}, Reads: cluster.Format1}
	moved := wire.Hello{Cluster: old.Cluster, Node: wire.Node{Role: cluster.RoleCore}, Lineage: cluster.Lineage{}.Next()}
	oldVnode := old
	if oldVnode.Role = cluster.RoleVnode; moved.Meets(&old) || old.Meets(&moved) || !moved.Meets(&oldVnode) || !old.Meets(&wire.Hello{Cluster: old.Cluster}) {
		t.Error("only its cores should be kept from later lineages")
	}
}

func TestALoneCoreMovesWithoutJoin(t *testing.T) {
	t.Parallel()
	s := newSite(t, newSimDisk())
	for sum := range int64(3) {
		must(t, s.startWith(0, func(cfg *core.Config) { cfg.Join = nil }))
		s.wantIncrement(1 + sum)
		s.kill(0)
		s = s.copied()
	}
}

// One of the addresses that they were given still leads to the cores, as a host name would.
func TestVnodesAndClientsFollowAMove(t *testing.T) {
	t.Parallel()
	before, ctx := foundSite(t), testcluster.Context(t)
	after := before.copied()
	v := startVnode(t, before.addrs[0], after.addrs[0])
	db := dial(t, []string{v.Addr()}, client.WithDirect(), client.WithNearCache(units.MiB))
	must(t, db.Put(ctx, "k", []byte("before")))
	before.kill(0, 1, 2)
	after.disks = before.disks
	after.start(0, 1, 2)
	after.awaitVoters(3)
	must(t, dial(t, after.addrs).Put(ctx, "k", []byte("after")))
	testcluster.Eventually(t, func() error { return wantValue(ctx, db, "k", "after") })
}

func startVnode(t *testing.T, join ...string) *vnode.Node {
	t.Helper()
	v, err := vnode.Start(testcluster.Context(t), vnode.Config{Listen: local.Loopback() + ":0", Join: join, Logger: testcluster.Logger(t)})
	must(t, err)
	t.Cleanup(func() { must(t, v.Kill()) })
	return v
}

func wantValue(ctx context.Context, db *client.DB, key, want string) error {
	value, err := db.Get(ctx, key, client.Strict())
	if err == nil && string(value) != want {
		err = fmt.Errorf("%s is %q, not %q", key, value, want)
	}
	return err
}

func TestNobodyDriftsIntoAnUnrelatedCluster(t *testing.T) {
	t.Parallel()
	s, ctx := foundSite(t), testcluster.Context(t)
	var logs logBook
	v, err := vnode.Start(ctx, vnode.Config{Listen: local.Loopback() + ":0", Join: s.addrs[:1], Logger: slog.New(slog.NewTextHandler(&logs, nil))})
	must(t, err)
	defer func() { must(t, v.Kill()) }()
	db := dial(t, []string{v.Addr()}, client.WithRetryTimeout(3*time.Second))
	s.kill(0, 1, 2)

	stranger := newSite(t, newSimDisk())
	stranger.addrs = s.addrs[1:2]
	must(t, stranger.startWith(0, func(cfg *core.Config) { cfg.Join = nil }))
	stranger.wantIncrement(1)
	testcluster.Eventually(t, func() error {
		if logs.count("belongs to another cluster") == 0 {
			return errors.New("the vnode has not met the other cluster")
		}
		return nil
	})
	if err := db.Put(ctx, "counter", []byte("100")); err == nil {
		t.Fatal("a write was acknowledged while its cluster was down")
	}
	stranger.wantIncrement(2)
	stranger.kill(0)
	s.start(0, 1, 2)
	testcluster.Eventually(t, func() error { return db.Put(ctx, "k", []byte("home")) })
	must(t, wantValue(ctx, dial(t, s.addrs, client.WithDirect()), "k", "home"))
}
