package embedded_test

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/embedded"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

// leavesNothing fails the test if goroutines or temporary files outlast it.
func leavesNothing(t *testing.T) {
	dir, before := t.TempDir(), goleak.IgnoreCurrent()
	t.Setenv("TMPDIR", dir)
	t.Cleanup(func() {
		if files, err := os.ReadDir(dir); len(files) > 0 || err != nil {
			t.Errorf("files remain: %v, %v", files, err)
		}
		if !t.Failed() {
			testcluster.Eventually(t, func() error { return goleak.Find(before) })
		}
	})
}

func wantError(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Errorf("error is %v; want %q", err, phrase)
	}
}

func TestClusterGrowsFailsAndRecovers(t *testing.T) {
	leavesNothing(t)
	ctx := testcluster.Context(t)
	c, err := embedded.Start(ctx, embedded.Config{Cores: 3, Vnodes: 1})
	must(t, err)
	defer func() { must(t, c.Close()) }()
	db, err := c.Dial(ctx, client.WithRetryTimeout(testcluster.Patience))
	must(t, err)
	defer db.Close()
	var count int64
	goesOn := func(err error) {
		t.Helper()
		must(t, err)
		sum, err := db.Increment(ctx, "n", 1)
		if count++; sum != count || err != nil {
			t.Fatalf("increment %d gave %d, %v", count, sum, err)
		}
	}

	owner, err := c.AddVnode(ctx)
	goesOn(err)
	cache, err := c.AddCacheVnode(ctx)
	goesOn(err)
	if owner != "vnode2" || cache != "cache1" || len(c.Addrs()) != 6 || c.Addr("vnode3") != "" {
		t.Errorf("%s and %s were added, and the addresses are %v", owner, cache, c.Addrs())
	}
	leader, err := c.Leader(ctx)
	must(t, err)
	addr := c.Addr(leader)
	goesOn(c.Kill(leader))
	goesOn(c.Stop(owner))
	wantError(t, c.Stop(owner), "vnode2 is not running")
	wantError(t, c.Kill("core9"), `no node is named "core9"`)
	wantError(t, c.Restart(ctx, cache), "cache1 is already running")
	goesOn(errors.Join(c.Restart(ctx, leader), c.Restart(ctx, owner)))

	back, err := client.Dial(ctx, []string{addr}, client.WithDirect(), client.WithRetryTimeout(testcluster.Patience))
	must(t, err)
	defer back.Close()
	if value, err := back.Get(ctx, "n", client.Strict()); string(value) != "5" {
		t.Errorf("the restarted core has %q, %v", value, err)
	}
}

func TestFailedStartLeavesNothing(t *testing.T) {
	leavesNothing(t)
	for phrase, cfg := range map[string]embedded.Config{
		"-1 cores":      {Cores: -1},
		"1 to 15 cores": {Cores: 16},
		"-1 vnodes":     {Vnodes: -1},
		"history is":    {History: time.Millisecond},
	} {
		_, err := embedded.Start(testcluster.Context(t), cfg)
		wantError(t, err, phrase)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := embedded.Start(ended, embedded.Config{}); !errors.Is(err, context.Canceled) {
		t.Errorf("with a context that has ended: %v", err)
	}
}

func TestClosedClusterStartsNothing(t *testing.T) {
	leavesNothing(t)
	ctx := testcluster.Context(t)
	c, err := embedded.Start(ctx, embedded.Config{})
	must(t, err)
	must(t, errors.Join(c.Close(), c.Close()))
	brief, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, dialErr := c.Dial(brief)
	_, leaderErr := c.Leader(brief)
	_, vnodeErr := c.AddVnode(brief)
	_, cacheErr := c.AddCacheVnode(brief)
	for _, err := range []error{dialErr, leaderErr, vnodeErr, cacheErr, c.Restart(brief, "core1")} {
		if !errors.Is(err, client.ErrClosed) {
			t.Errorf("error is %v; want ErrClosed", err)
		}
	}
}
