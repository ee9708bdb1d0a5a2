package core_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func (r *rig) leaveFree(mebibytes uint64, names ...string) {
	for _, name := range names {
		r.disk(name).mem.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: 400 * units.MiB, AvailBytes: mebibytes * units.MiB})
	}
}

func (r *rig) awaitLogged(name, message string) {
	r.t.Helper()
	testcluster.Eventually(r.t, func() error {
		if r.logged(name, message) == 0 {
			return fmt.Errorf("%s has not logged %q", name, message)
		}
		return nil
	})
}

func awaitDiskFull(t *testing.T, db *client.DB) {
	t.Helper()
	testcluster.Eventually(t, func() error {
		if err := db.Put(testcluster.Context(t), "more", nil); !errors.Is(err, client.ErrDiskFull) {
			return fmt.Errorf("a put gives %w", err)
		}
		return nil
	})
}

func TestFullDisksRefuseGrowthAndNothingElse(t *testing.T) {
	t.Parallel()
	for _, cores := range [][]string{{"core1"}, {"core1", "core2", "core3"}} {
		t.Run(fmt.Sprint(len(cores), " cores"), func(t *testing.T) {
			t.Parallel()
			r, ctx := startRig(t, len(cores), 1), testcluster.Context(t)
			db := r.Dial("vnode1")
			r.leaveFree(140, cores...)
			r.awaitLogged("core1", "free disk space is low")
			must(t, errors.Join(db.Put(ctx, "kept", []byte("v")), db.Put(ctx, "deleted", nil)))

			r.leaveFree(20, cores...)
			for range 2 {
				awaitDiskFull(t, r.Dial("core1"))
				awaitDiskFull(t, db)
				must(t, errors.Join(db.Delete(ctx, "deleted"), wantValue(ctx, db, "kept", "v")))
				r.backup()
				if status, err := r.Admin().Status(ctx); err != nil || !status.DiskFull || status.Nodes[0].FreeDiskBytes != 20*units.MiB {
					t.Fatalf("the status is %+v, %v", status, err)
				}
				for _, name := range cores {
					must(t, r.Kill(name))
				}
				r.start(cores...)
			}
			r.leaveFree(300, cores[:len(cores)/2+1]...)
			testcluster.Eventually(t, func() error { return db.Put(ctx, "more", nil) })
		})
	}
}

func TestACoreWithoutRoomDoesNotStopTheOthers(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	name := r.leader()
	r.leaveFree(20, name)
	testcluster.Eventually(t, func() error {
		if status, err := statusOf(r.Addr(name)); err != nil || status.State != wire.StateStale || status.Room != wire.RoomNone {
			return fmt.Errorf("%s has not stood aside: %+v, %w", name, status, err)
		}
		return nil
	})
	l.advance(20)
	r.leaveFree(300, name)
	l.finish(r.Cluster)
}

func TestAStateTransferStopsShortOfFillingTheDisk(t *testing.T) {
	t.Parallel()
	r, ctx := startRig(t, 3, 0), testcluster.Context(t)
	name := r.follower()
	must(t, r.Stop(name))
	r.leaveBehind()
	db := r.Dial(r.leader())

	r.disk(name).setTrap(touching(disk.IncomingDir, errorfs.OpMkdirAll), 0, func() error {
		r.leaveFree(12, name)
		return nil
	})
	r.start(name)
	r.awaitLogged(name, "state transfer broke off")
	must(t, db.Put(ctx, "meanwhile", []byte("v")))

	// That is too little to grow, and enough for a copy of so little data.
	r.leaveFree(60, name)
	testcluster.Eventually(t, func() error { return serving(r.Addr(name)) })
	must(t, wantValue(ctx, r.Dial(name), "meanwhile", "v"))
	r.Verify()
}

func TestCompactReturnsSpaceAtOnce(t *testing.T) {
	t.Parallel()
	const keys = 40
	r, ctx := startRig(t, 3, 1, inFormat1, func(cfg *core.Config) { cfg.LogRetainBytes = 0 }), testcluster.Context(t)
	db, operator := r.Dial(), admin.Cluster{Addrs: []string{r.Addr("vnode1")}, Direct: true}
	noise, value := rand.NewChaCha8([32]byte{}), make([]byte, units.MiB)
	for i := range keys {
		_, _ = noise.Read(value)
		must(t, db.Put(ctx, fmt.Sprint(i), value))
	}
	for i := range keys - 1 {
		must(t, db.Delete(ctx, fmt.Sprint(i)))
	}
	_, err := operator.Compact(ctx)
	wantError(t, err, "durclient upgrade finish")
	_, err = operator.FinishUpgrade(ctx)
	must(t, errors.Join(err, r.Stop("core3")))

	done, err := operator.Compact(ctx)
	if must(t, err); len(done.Cores) != 3 || done.Cores[2].Failure == "" {
		t.Fatalf("with core3 down: %+v", done)
	}
	for _, c := range done.Cores[:2] {
		if c.Failure != "" || c.BytesBefore < c.BytesAfter+keys/2*units.MiB {
			t.Errorf("%+v", c)
		}
		if stored, err := r.Server(c.Name).(*core.Core).StoredBytes(); err != nil || stored > 2*units.MiB {
			t.Errorf("%s stores %d bytes (%v)", c.Name, stored, err)
		}
	}
	must(t, wantValue(ctx, db, fmt.Sprint(keys-1), string(value)))
	r.start("core3")
	r.Verify()
}

func TestDeletesGoOnWhenTheLeaderHasNoRoomEvenForThose(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	db := r.Dial()
	r.leaveFree(60, "core1", "core2", "core3")
	awaitDiskFull(t, db)
	name := r.leader()
	r.leaveFree(6, name)
	r.awaitLogged(name, "the disk is nearly full; this core stands aside if the others can go on without it")
	must(t, db.Delete(testcluster.Context(t), "more"))
}

func TestReadsGoOnWhenACoreWithNoRoomAtAllIsNeeded(t *testing.T) {
	t.Parallel()
	r, ctx := startRig(t, 3, 0), testcluster.Context(t)
	db := r.Dial()
	must(t, errors.Join(db.Put(ctx, "k", []byte("v")), r.Kill(r.follower())))
	name := r.leader()
	r.leaveFree(6, name)
	testcluster.Eventually(t, func() error {
		if r.leader() == name {
			return errors.New("it still leads")
		}
		return wantValue(ctx, db, "k", "v")
	})
}
