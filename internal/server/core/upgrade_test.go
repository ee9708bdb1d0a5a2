package core_test

import (
	"context"
	"sync"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func inFormat1(cfg *core.Config) { cfg.Format = cluster.Format1 }

func (r *rig) wantFormat(format cluster.Format, names ...string) {
	r.t.Helper()
	for _, name := range names {
		must(r.t, r.Stop(name))
		guard := disk.NewGuard(r.disk(name).mount())
		dir, err := disk.OpenDir(guard, r.DataDir(name))
		must(r.t, err)
		if must(r.t, dir.Close()); dir.Identity.Format != format {
			r.t.Fatalf("the directory of %s has format %d, not %d", name, dir.Identity.Format, format)
		}
		r.start(name)
		must(r.t, r.Settle(testcluster.Context(r.t)))
	}
}

func TestTheFormatChangesOnlyWhenAnUpgradeIsFinished(t *testing.T) {
	t.Parallel()
	r, ctx := startRig(t, 3, 1, inFormat1), testcluster.Context(t)
	l := startLedger(t, r.Dial())
	r.wantFormat(cluster.Format1, "core1", "core2")
	status, err := r.Admin().Status(ctx)
	must(t, err)
	asOldVnode := func() error {
		old := wire.Hello{Cluster: status.Cluster, Node: wire.Node{Role: cluster.RoleVnode, Name: "old", Addr: "127.0.0.1:1"}, Reads: cluster.Format1}
		_, err := transport.Ask(ctx, r.Addr("core1"), old, wire.OpPing, wire.Empty{}, wire.Empty{})
		return err
	}
	must(t, asOldVnode())

	must(t, r.Stop("core3"))
	_, err = r.Admin().FinishUpgrade(ctx)
	wantError(t, err, "core3 does not answer")
	r.start("core3")
	must(t, r.Settle(ctx))
	_, err = r.Admin().Member(ctx, wire.MemberRequest{Action: wire.MemberAdd, Name: "future", Addr: "127.0.0.1:1"})
	must(t, err)
	for range 2 {
		if format, err := r.Admin().FinishUpgrade(ctx); format != cluster.Format2 || err != nil {
			t.Fatalf("finishing gave format %d, %v", format, err)
		}
	}
	must(t, r.member(wire.MemberRemove, "future"))
	l.finish(r.Cluster)

	wantError(t, asOldVnode(), "has format 2", "upgrade that node")
	wantError(t, asOldVnode(), "has format 2")
	if n := r.logged("core1", "refused a node of an older release; upgrade it"); n == 0 {
		t.Error("the refusal was not logged")
	}
	joiner, err := r.Add(ctx, cluster.RoleCore)
	must(t, err)
	r.wantFormat(cluster.Format2, "core1", joiner)
}

func TestPowerCutWhileTheLogsAreConverted(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0, inFormat1)
	l := startLedger(t, r.Dial())
	l.advance(10)
	names := []string{"core1", "core2", "core3"}
	r.rng.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	trap := r.planCrash(crashPoint{"a conversion", from(touching(".journal")), 30}, names...)
	ctx, cancel := context.WithCancel(testcluster.Context(t))
	var finishing sync.WaitGroup
	admin := r.Admin()
	finishing.Go(func() { _, _ = admin.FinishUpgrade(ctx) }) // the cut may come before its answer
	await(t, "a conversion", trap.sprung)
	cancel()
	finishing.Wait()
	r.crash(names...)
	r.start(names...)
	l.finish(r.Cluster)
	r.wantFormat(cluster.Format2, names...)
}
