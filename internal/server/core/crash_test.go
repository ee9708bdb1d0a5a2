package core_test

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

// crashPoint is a stretch of a running core's work, some changes to the disk long.
type crashPoint struct {
	name    string
	when    moment
	changes int
}

const fileSwitch = "a switch of the log's files"

func crashPoints() []crashPoint {
	return []crashPoint{
		{fileSwitch, from(touching("/log/", errorfs.OpCreate, errorfs.OpRename)), 30},
		{"an append", touching("/log/"), 100},
		{"a checkpoint", touching("/data"), 30},
	}
}

// planCrash has the power of the named cores fail at once, at a random step that
// the first of them takes.
func (r *rig) planCrash(point crashPoint, names ...string) *trap {
	var disks []*simDisk
	for _, name := range names {
		disks = append(disks, r.disk(name))
	}
	skip := r.rng.IntN(point.changes)
	r.t.Logf("power cut of %v at step %d of %s", names, skip, point.name)
	return disks[0].setTrap(point.when, skip, cutPower(disks...))
}

func (r *rig) crashDuring(point crashPoint, names ...string) {
	r.t.Helper()
	if point.name == fileSwitch {
		defer r.hurry()()
	}
	await(r.t, point.name, r.planCrash(point, names...).sprung)
	r.crash(names...)
}

// crashAfterStart starts a stopped core, and cuts its power at a random step, which
// may be one of the start itself.
func (r *rig) crashAfterStart(point crashPoint, name string) {
	r.t.Helper()
	trap := r.planCrash(point, name)
	if err := r.Start(testcluster.Context(r.t), name); err != nil && !trap.hasSprung() {
		r.t.Fatal(err)
	}
	await(r.t, point.name, trap.sprung)
	r.crash(name)
}

func TestLoneCoreSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 0)
	l := startLedger(t, r.Dial())
	for round, point := range slices.Concat(crashPoints(), crashPoints(), crashPoints()) {
		l.advance(3)
		r.crashDuring(point, "core1")
		if round%2 == 0 {
			r.crashAfterStart(crashPoint{"recovery", touching(""), 80}, "core1")
		}
		r.start("core1")
		l.audit(r.Dial())
	}
	l.finish(r.Cluster)
}

func TestOneOfThreeCoresSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	for round, victim := range []func() string{r.leader, r.follower, r.follower} {
		name := victim()
		r.crashDuring(crashPoints()[round], name)
		l.advance(3)
		r.start(name)
		l.audit(r.Dial(name))
	}
	l.finish(r.Cluster)
}

func TestAllCoresSurviveOnePowerCut(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	names := []string{"core1", "core2", "core3"}
	for _, point := range crashPoints() {
		l.advance(3)
		r.rng.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		r.crashDuring(point, names...)
		// Any majority must have every acknowledged commit.
		r.start(names[:2]...)
		l.audit(r.Dial(names[:2]...))
		r.start(names[2])
	}
	l.finish(r.Cluster)
}

func TestPowerCutDuringAStateTransfer(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	l := startLedger(t, r.Dial())
	name := r.follower()
	r.crash(name)
	for _, stage := range []crashPoint{
		{"receiving", from(touching("/incoming", errorfs.OpCreate)), 5},
		{"installing", from(touching("/incoming", errorfs.OpLink)), 4},
		{"installing", from(touching("/incoming", errorfs.OpLink)), 12},
		{"restarting the log", from(touching("/incoming", errorfs.OpRemove)), 3},
	} {
		l.without(r.leaveBehind)
		r.crashAfterStart(stage, name)
	}
	r.start(name)
	l.audit(r.Dial(name))
	l.finish(r.Cluster)
}

// Each core is cut off at some step of its first start, and then started again.
func TestPowerCutDuringAFirstStart(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	// firstStart reports whether the start had that many steps.
	firstStart := func(t *testing.T, cfg core.Config, step int, check func(*core.Core)) bool {
		d := newSimDisk()
		trap := d.setTrap(touching(""), step, cutPower(d))
		cfg.DataDir, cfg.FS = "/srv/core", d.mount()
		c, err := core.Start(testcluster.Context(t), cfg)
		d.dead.Store(true)
		sprung := trap.hasSprung()
		if err == nil {
			err = c.Kill()
		}
		if err != nil && !errors.Is(err, syscall.EIO) {
			t.Fatalf("step %d: %v", step, err)
		}
		cfg.FS = d.reboot(rng).mount()
		if c, err = core.Start(testcluster.Context(t), cfg); err != nil {
			t.Fatalf("after a power cut at step %d: %v", step, err)
		}
		check(c)
		return sprung
	}

	t.Run("founding", func(t *testing.T) {
		commit := func(c *core.Core) {
			db, err := client.Dial(testcluster.Context(t), []string{c.Addr()}, client.WithRetryTimeout(testcluster.Patience))
			must(t, err)
			must(t, errors.Join(db.Put(testcluster.Context(t), "a", nil), db.Close(), c.Kill()))
		}
		for step := rng.IntN(8); firstStart(t, core.Config{Listen: "127.0.0.1:0"}, step, commit); {
			step += 1 + rng.IntN(16)
		}
	})
	t.Run("joining", func(t *testing.T) {
		r := startRig(t, 1, 0)
		const joiners, steps = 4, 160
		for i := range joiners {
			cfg := core.Config{Name: fmt.Sprint("joiner", i), Listen: local.Loopback() + ":0", Join: r.Addrs()}
			firstStart(t, cfg, (i*steps+rng.IntN(steps))/joiners, func(c *core.Core) {
				t.Cleanup(func() { must(t, c.Kill()) })
				testcluster.Eventually(t, func() error { return serving(c.Addr()) })
			})
		}
		if members := r.members(); len(members.Cores) != 1+joiners || members.LastID != 1+joiners {
			t.Fatalf("a core that asked twice has two places: %+v", members)
		}
	})
}
