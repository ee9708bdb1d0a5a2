package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

var (
	must       = testcluster.Must
	within     = testcluster.Context
	eventually = testcluster.Eventually
)

// scratch is a directory for what outlives a test.
var scratch string

// common is the cluster of the tests that do it no harm: one core, two vnodes and
// a cache. The first of them starts it.
var common struct {
	once    sync.Once
	cluster *local.Cluster
	err     error
	spaces  atomic.Int32
}

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "ramdur-client-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	if common.cluster != nil {
		err = common.cluster.Close()
	}
	if err = errors.Join(err, os.RemoveAll(scratch)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// shared returns the common cluster, and a prefix that keeps t's keys apart.
func shared(t *testing.T) (c *local.Cluster, prefix string) {
	t.Helper()
	common.once.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), testcluster.Patience)
		defer cancel()
		cfg := local.Config{Dir: filepath.Join(scratch, "common"), Cores: 1, Vnodes: 2, Core: history(time.Hour)}
		if common.cluster, common.err = local.Start(ctx, cfg); common.err == nil {
			_, common.err = common.cluster.Add(ctx, cluster.RoleCache)
		}
	})
	must(t, common.err)
	return common.cluster, fmt.Sprintf("space%d/", common.spaces.Add(1))
}

// sharedDB is shared for a test that needs only one client.
func sharedDB(t *testing.T) (db *client.DB, prefix string) {
	t.Helper()
	c, prefix := shared(t)
	return dial(t, c.Addrs()), prefix
}

func history(d time.Duration) func(*core.Config) {
	settings := cluster.DefaultSettings()
	settings.History = d
	return func(cfg *core.Config) { cfg.Settings = &settings }
}

func dial(t testing.TB, addrs []string, opts ...client.Option) *client.DB {
	t.Helper()
	db, err := client.Dial(within(t), addrs, append([]client.Option{client.WithRetryTimeout(testcluster.Patience)}, opts...)...)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func pin(t testing.TB, addr string, opts ...client.Option) *client.DB {
	t.Helper()
	return dial(t, []string{addr}, append(opts, client.WithDirect())...)
}

func begin(t testing.TB, db *client.DB, opts ...client.TxOption) *client.Tx {
	t.Helper()
	tx, err := db.Begin(within(t), opts...)
	must(t, err)
	return tx
}

// put commits one write, and returns its version.
func put(t *testing.T, db *client.DB, key, value string, opts ...client.PutOption) uint64 {
	t.Helper()
	tx := begin(t, db)
	must(t, tx.Put(key, []byte(value), opts...))
	must(t, tx.Commit())
	return tx.Version()
}

// missing stands for the value of a key that does not exist.
const missing = "(missing)"

func wantIn(t *testing.T, tx *client.Tx, key, want string) {
	t.Helper()
	value, err := tx.Get(key)
	if errors.Is(err, client.ErrNotFound) {
		value, err = []byte(missing), nil
	}
	if err != nil || string(value) != want {
		t.Fatalf("%.40q holds %.40q, with error %v; want %.40q", key, value, err, want)
	}
}

// wantStored checks a key with a strict read.
func wantStored(t *testing.T, db *client.DB, key, want string) {
	t.Helper()
	wantIn(t, begin(t, db, client.Strict()), key, want)
}

func wantError(t *testing.T, err, kind error, phrases ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("error is %v; want %v %q", err, kind, phrases)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Fatalf("error %q does not say %q", err, phrase)
		}
	}
}

// fails returns the error of a call that also has a result.
func fails[T any](_ T, err error) error { return err }

func await[T any](t *testing.T, ch <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-ch:
	case <-time.After(testcluster.Patience):
		t.Fatal("nothing came")
	}
	return value
}

// start runs work in the background.
func start(work func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return done
}

// together runs n workers, and returns their errors once all have ended.
func together(n int, work func(worker int) error) error {
	errs := make([]error, n)
	var workers sync.WaitGroup
	for i := range n {
		workers.Go(func() { errs[i] = work(i) })
	}
	workers.Wait()
	return errors.Join(errs...)
}

// load is workers that repeat a step until they are stopped or one fails.
type load struct {
	steps   atomic.Int64
	stopped atomic.Bool
	// stop ends the workers and returns their errors.
	stop func() error
}

func startLoad(t testing.TB, workers int, step func(worker int) error) *load {
	l := new(load)
	done := start(func() error {
		return together(workers, func(worker int) error {
			defer l.stopped.Store(true)
			for !l.stopped.Load() {
				if err := step(worker); err != nil {
					return err
				}
				l.steps.Add(1)
			}
			return nil
		})
	})
	l.stop = sync.OnceValue(func() error {
		l.stopped.Store(true)
		return <-done
	})
	t.Cleanup(func() { _ = l.stop() }) // only a test that has failed leaves it running
	return l
}

// advance waits for n more steps.
func (l *load) advance(t testing.TB, n int64) {
	t.Helper()
	goal := l.steps.Load() + n
	eventually(t, func() error {
		if l.stopped.Load() {
			t.Fatalf("the load has ended: %v", l.stop())
		}
		return unless(l.steps.Load() >= goal, "%d steps are to go", goal-l.steps.Load())
	})
}

func unless(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// seeded returns a source of randomness that RAMDUR_SEED can replay.
func seeded(t *testing.T) *rand.Rand {
	seed, err := strconv.ParseUint(os.Getenv("RAMDUR_SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("replay with RAMDUR_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func statuses(t *testing.T, c *local.Cluster) map[string]wire.NodeStatus {
	t.Helper()
	status, err := c.Admin().Status(within(t))
	must(t, err)
	byName := map[string]wire.NodeStatus{}
	for _, node := range status.Nodes {
		byName[node.Name] = node
	}
	return byName
}

// outlive waits until the core that db is pinned to has forgotten the commit with
// the given version.
func outlive(t *testing.T, db *client.DB, version uint64) {
	t.Helper()
	ctx := within(t)
	eventually(t, func() error {
		for _, err := range db.WatchFrom(ctx, client.Range{}, version-1) {
			return unless(errors.Is(err, client.ErrTooOld), "version %d is still kept (%v)", version, err)
		}
		return errors.New("the watch ended without an error")
	})
}
