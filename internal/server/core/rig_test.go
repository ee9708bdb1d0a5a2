package core_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

var seedFlag = flag.Uint64("seed", 0, "the seed for the choice of faults; 0 is a random one")

// retainBytes is so small that there is a checkpoint whenever a core looks.
const retainBytes = 16 * units.KiB

var must = testcluster.Must

func seeded(t *testing.T) *rand.Rand {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("the same faults again: -seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("error is %v; want one that says %q", err, phrase)
		}
	}
}

func await(t *testing.T, what string, happened <-chan struct{}) {
	t.Helper()
	select {
	case <-happened:
	case <-time.After(testcluster.Patience):
		t.Fatalf("still waiting for %s", what)
	}
}

// rig is a cluster on simulated disks.
type rig struct {
	*testcluster.Cluster
	t   *testing.T
	rng *rand.Rand

	mu    sync.Mutex
	disks map[string]*simDisk
	logs  logBook
}

// startRig starts a cluster. adjust has the last word before each start of a core.
func startRig(t *testing.T, cores, vnodes int, adjust ...func(*core.Config)) *rig {
	r := &rig{t: t, rng: seeded(t), disks: map[string]*simDisk{}}
	logger := slog.New(slog.NewMultiHandler(testcluster.Logger(t).Handler(), slog.NewTextHandler(&r.logs, nil)))
	r.Cluster = testcluster.Start(t, local.Config{Dir: "/srv", Cores: cores, Vnodes: vnodes, Logger: logger, Core: func(cfg *core.Config) {
		// No commit is forgotten during a test, so no outcome stays unknown.
		cfg.Settings = &cluster.Settings{History: time.Hour, WindowBytes: 32 * units.MiB, Partitions: 8}
		cfg.FS, cfg.LogRetainBytes = r.disk(cfg.Name).mount(), retainBytes
		for _, f := range adjust {
			f(cfg)
		}
	}})
	return r
}

// logBook keeps what has been logged.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) count(phrase string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), phrase)
}

// logged counts the times that a node has logged a message, with its first attributes.
func (r *rig) logged(name, message string, attrs ...string) int {
	return r.logs.count(fmt.Sprintf("msg=%q node=%s %s", message, name, strings.Join(attrs, " ")))
}

func (r *rig) disk(name string) *simDisk {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.disks[name] == nil {
		r.disks[name] = newSimDisk()
	}
	return r.disks[name]
}

// crash cuts the power of some cores at once, and leaves them stopped.
func (r *rig) crash(names ...string) {
	r.t.Helper()
	for _, name := range names {
		r.disk(name).dead.Store(true)
	}
	for _, name := range names {
		if r.Server(name) != nil {
			if err := r.Kill(name); err != nil && !errors.Is(err, syscall.EIO) {
				r.t.Fatal(err)
			}
		}
		rebooted := r.disk(name).reboot(r.rng)
		r.mu.Lock()
		r.disks[name] = rebooted
		r.mu.Unlock()
	}
}

func (r *rig) start(names ...string) {
	r.t.Helper()
	for _, name := range names {
		must(r.t, r.Start(testcluster.Context(r.t), name))
	}
}

func (r *rig) leader() string {
	r.t.Helper()
	name, err := r.Leader(testcluster.Context(r.t))
	must(r.t, err)
	return name
}

func (r *rig) follower() string {
	r.t.Helper()
	if r.leader() == "core3" {
		return "core2"
	}
	return "core3"
}

func (r *rig) members() cluster.Membership {
	r.t.Helper()
	roster, err := admin.Cluster{Addrs: []string{r.Addr(r.leader())}}.Member(testcluster.Context(r.t), wire.MemberRequest{Action: wire.MemberList})
	must(r.t, err)
	return roster.Members
}

func statusOf(addr string) (status wire.NodeStatus, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), testcluster.Patience)
	defer cancel()
	_, err = transport.Ask(ctx, addr, wire.Hello{}, wire.OpNodeStatus, wire.Empty{}, &status)
	return status, err
}

// serving returns nil if the node at addr is up to date and, if it is a core, votes.
func serving(addr string) error {
	status, err := statusOf(addr)
	if err == nil && status.State != wire.StateReady {
		err = fmt.Errorf("%s is %s", status.Name, status.State)
	}
	return err
}

// hurry writes large values until the returned function is called, for the log
// gets a new file only after many bytes.
func (r *rig) hurry() (stop func()) {
	db := r.Dial()
	ctx, cancel := context.WithCancel(r.t.Context())
	var writing sync.WaitGroup
	writing.Go(func() {
		for ctx.Err() == nil {
			_ = db.Put(ctx, "filler", make([]byte, 100*units.KiB)) // cut off by the fault
		}
	})
	return func() {
		cancel()
		writing.Wait()
		must(r.t, db.Close())
	}
}

// awaitTruncation waits until no running core has more than a short log.
func (r *rig) awaitTruncation() {
	r.t.Helper()
	testcluster.Eventually(r.t, func() error {
		for _, name := range r.Running() {
			status, err := statusOf(r.Addr(name))
			must(r.t, err)
			if status.LogBytes >= 2*retainBytes {
				return fmt.Errorf("the log of %s has %d bytes", name, status.LogBytes)
			}
		}
		return nil
	})
}

// leaveBehind writes until the running cores no longer have the entries that a
// stopped one needs. Nothing else may be writing.
func (r *rig) leaveBehind() {
	r.t.Helper()
	db := r.Dial()
	for range 16 {
		must(r.t, db.Put(testcluster.Context(r.t), "filler", make([]byte, retainBytes/2)))
	}
	r.awaitTruncation()
}
