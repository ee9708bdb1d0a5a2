package service_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/memory"
	"github.com/ramdur/ramdur/vnode"
)

// The nodes and their clients share this process, so its heap holds what both
// sides keep. No test here runs in parallel.
func liveHeap() int64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	runtime.GC()
	runtime.ReadMemStats(&after)
	// A collection spares all that is allocated while it runs. If that is kept, the next counts it.
	return int64(after.HeapAlloc) - int64(after.TotalAlloc-before.TotalAlloc)
}

// wantServiceWithin has db commit and read, and fails the test if meanwhile the
// heap is ever more than a quarter of the way to holding all that is unread.
func wantServiceWithin(t *testing.T, db *client.DB, heapBefore, unread int64) {
	t.Helper()
	ctx, most := testcluster.Context(t), int64(0)
	for range 10 {
		_, err := db.Increment(ctx, "served", 1)
		must(t, err)
		most = max(most, liveHeap()-heapBefore)
	}
	if t.Logf("the heap grew by at most %v, with %v unread", units.Bytes(most), units.Bytes(unread)); most > unread/4 {
		t.Error("that is too much")
	}
}

func TestClientThatStopsReading(t *testing.T) {
	const requests = 1024
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	must(t, c.Dial().Put(testcluster.Context(t), "large", make([]byte, units.MiB)))
	scan := &wire.ScanRequest{When: read().When, Scan: kv.Scan{Limit: 1}}
	for _, name := range c.Running() {
		for kind, request := range map[string]func(id uint32) []byte{
			"reads": func(id uint32) []byte { return frame(wire.OpRead, id, read("large")) },
			"scans": func(id uint32) []byte { return frame(wire.OpScan, id, scan) },
		} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				db := c.Dial(name)
				_, err := db.Get(testcluster.Context(t), "large", client.Strict())
				must(t, err)
				s, _ := greet(t, c.Addr(name), wire.Hello{})
				before := liveHeap()
				var all []byte
				for id := range uint32(requests) {
					all = append(all, request(id+1)...)
				}
				s.send(all)
				wantServiceWithin(t, db, before, requests*units.MiB)

				// It is answered once it reads again.
				for range 32 {
					err := s.receive(wire.Empty{})
					if code := wire.CodeOf(err); err != nil && code != wire.CodeOverloaded && code != wire.CodeUnavailable {
						t.Fatal(err)
					}
				}
			})
		}
	}
}

func TestWatchersThatStopReading(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves too many bytes for a short run")
	}
	// So many writes that their backlog would dwarf the stores' own buffers, which the
	// heap includes.
	const watchers, writes = 16, 48
	settings := cluster.DefaultSettings()
	settings.History = time.Hour
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: func(cfg *core.Config) { cfg.Settings = &settings }})
	db, ctx := c.Dial(), testcluster.Context(t)
	must(t, db.Put(ctx, "k", nil))

	stall, resume := context.WithCancel(ctx)
	defer resume()
	stalled, outcomes := make(chan struct{}, watchers), make(chan error, watchers)
	for i := range watchers {
		changes := c.Dial(c.Running()[i%2]).WatchFrom(ctx, client.Key("k"), 0)
		go func() {
			next := uint64(1)
			for change, err := range changes {
				if next == 1 {
					stalled <- struct{}{}
					<-stall.Done()
				}
				if err == nil && change.Version != next {
					err = fmt.Errorf("version %d came where %d was due", change.Version, next)
				}
				if next++; err != nil || next > 1+writes {
					outcomes <- err
					return
				}
			}
		}()
		<-stalled
	}
	before, value := liveHeap(), make([]byte, units.MiB)
	for range writes {
		must(t, db.Put(ctx, "k", value))
	}
	wantServiceWithin(t, db, before, watchers*writes*units.MiB)
	resume()
	for range watchers {
		must(t, <-outcomes)
	}
}

// The smallest vnode has room for 2 MiB of commits. Without a core they wait, and
// take up that room.
func TestCommitsBeyondTheBudgetAreRefusedAsOverload(t *testing.T) {
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Vnode: func(cfg *vnode.Config) { cfg.MaxMemory = memory.MinLimit }})
	ctx := testcluster.Context(t)
	impatient, err := client.Dial(ctx, []string{c.Addr("vnode1")}, client.WithDirect(), client.WithRetryTimeout(0))
	must(t, err)
	defer impatient.Close()
	patient, value := c.Dial("vnode1"), make([]byte, 100*units.KiB)
	must(t, c.Kill("core1"))

	var writers sync.WaitGroup
	var failures atomic.Pointer[error]
	const commits = 40
	for i := range commits {
		writers.Go(func() {
			if err := patient.Put(ctx, fmt.Sprint("patient", i), value); err != nil {
				failures.Store(&err)
			}
		})
	}
	refused := 0
	testcluster.Eventually(t, func() error {
		refused++
		if err := impatient.Put(ctx, fmt.Sprint("impatient", refused), value); !errors.Is(err, client.ErrOverloaded) {
			return errors.Join(errors.New("no overload"), err)
		}
		return nil
	})

	must(t, c.Start(ctx, "core1"))
	if writers.Wait(); failures.Load() != nil {
		t.Errorf("a commit that backed off failed: %v", *failures.Load())
	}
	if _, err := patient.Get(ctx, fmt.Sprint("impatient", refused), client.Strict()); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("the refused commit: %v", err)
	}
	must(t, patient.View(ctx, func(tx *client.Tx) error {
		found := 0
		for _, err := range tx.Scan(client.Prefix("patient"), client.KeysOnly()) {
			must(t, err)
			found++
		}
		if found != commits {
			t.Errorf("%d of %d commits are there", found, commits)
		}
		return nil
	}))
}
