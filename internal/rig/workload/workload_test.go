package workload

import (
	"context"
	"errors"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// newDriver returns a driver that calls act at the first report of a stage.
func newDriver(t *testing.T, cfg Config, stage string, act func(db *client.DB)) *Driver {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 2})
	var once sync.Once
	return &Driver{Config: cfg, DB: c.Dial(), Status: c.Admin().Status, Progress: func(now, _ string) {
		if now == stage {
			once.Do(func() { act(c.Dial()) })
		}
	}}
}

func wantStore(t *testing.T, db *client.DB, want map[string]string) {
	t.Helper()
	got := map[string]string{}
	testcluster.Must(t, db.View(t.Context(), func(tx *client.Tx) error {
		for row, err := range tx.Scan(client.Range{}) {
			if err != nil {
				return err
			}
			got[row.Key] = string(row.Value)
		}
		return nil
	}, client.Strict()))
	if !maps.Equal(got, want) {
		t.Fatalf("the store holds %d keys, want just %q", len(got), want)
	}
}

func TestRunRemovesOnlyItsOwnKeys(t *testing.T) {
	cfg := Config{Clients: 8, Keys: batchKeys + 10, ValueBytes: 32, UpdateShare: 1, Duration: 500 * time.Millisecond, Prefix: "b/"}
	d := newDriver(t, cfg, "measuring", func(db *client.DB) { testcluster.Must(t, db.Put(t.Context(), "b/0001x", []byte("mine"))) })
	result, err := d.Run(testcluster.Context(t))
	testcluster.Must(t, err)
	if result.ReadOnly.Count != 0 || result.All.Count < uint64(cfg.Clients) || result.Updates != result.All || result.Elapsed < cfg.Duration || result.All.P50 > result.All.P99 {
		t.Errorf("%+v does not describe a run of updates", result)
	}
	wantStore(t, d.DB, map[string]string{"b/0001x": "mine"})
}

func TestKeyWrittenDuringTheLoadSurvives(t *testing.T) {
	cfg := Config{Clients: 1, Keys: batchKeys + 10, ValueBytes: 32, Duration: time.Hour}
	key := NewDataset(&cfg).Key(batchKeys + 5)
	d := newDriver(t, cfg, "loading", func(db *client.DB) { testcluster.Must(t, db.Put(t.Context(), key, []byte("mine"))) })
	if _, err := d.Run(testcluster.Context(t)); !errors.Is(err, ErrOccupied) {
		t.Fatalf("got %v", err)
	}
	wantStore(t, d.DB, map[string]string{key: "mine"})
}

func TestInterruptedRunCleansUp(t *testing.T) {
	for _, stage := range []string{"loading", "measuring"} {
		t.Run(stage, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			d := newDriver(t, Config{Clients: 8, Keys: 3, ValueBytes: 100, UpdateShare: 0.5, Duration: time.Hour}, stage, func(*client.DB) { cancel() })
			if _, err := d.Run(ctx); !errors.Is(err, context.Canceled) {
				t.Fatalf("got %v", err)
			}
			wantStore(t, d.DB, nil)
		})
	}
}

func TestWrongReadEndsTheRun(t *testing.T) {
	cfg := Config{Clients: 4, Keys: 2, ValueBytes: 100, UpdateShare: 0.5, Duration: time.Hour}
	data := NewDataset(&cfg)
	for want, value := range map[string][]byte{
		"not written to it": data.AppendValue(nil, 1, 0),
		"damaged":           data.AppendValue(nil, 0, 1)[:99],
		"were acknowledged": data.AppendValue(nil, 0, 0),
		"missing":           nil,
	} {
		t.Run(want, func(t *testing.T) {
			d := newDriver(t, cfg, "measuring", func(db *client.DB) {
				// Only after some updates is the first value a stale one.
				testcluster.Eventually(t, func() error {
					now, err := db.Get(t.Context(), data.Key(0))
					if err == nil {
						_, err = data.check(0, now, 20)
					}
					return err
				})
				if value == nil {
					testcluster.Must(t, db.Delete(t.Context(), data.Key(0)))
				} else {
					testcluster.Must(t, db.Put(t.Context(), data.Key(0), value))
				}
			})
			if _, err := d.Run(testcluster.Context(t)); !errors.Is(err, ErrWrongValue) || !strings.Contains(err.Error(), want) {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestKeysAscendAndCheckingAllocatesNothing(t *testing.T) {
	data := NewDataset(new(DefaultConfig()))
	for i := 1; i < len(data.updates); i++ {
		if len(data.Key(i)) != 4 || data.Key(i-1) >= data.Key(i) {
			t.Fatalf("key %d is %q, after %q", i, data.Key(i), data.Key(i-1))
		}
	}
	value := data.AppendValue(nil, 7, 3)
	allocs := testing.AllocsPerRun(100, func() {
		value = data.AppendValue(value[:0], 7, 3)
		if updates, err := data.check(7, value, 3); err != nil || updates != 3 || len(value) != 1024 {
			t.Fatalf("%d bytes, %d updates, %v", len(value), updates, err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations for each value", allocs)
	}
}

func TestCountersBetween(t *testing.T) {
	node := func(name string, state wire.State, hits uint64) wire.NodeStatus {
		return wire.NodeStatus{Node: wire.Node{Name: name}, State: state, Reads: hits, Hits: hits}
	}
	const up, down = wire.StateReady, wire.StateDown
	before := &wire.Status{Nodes: []wire.NodeStatus{node("steady", up, 50), node("restarted", up, 900), node("lost", up, 7), node("stalled", down, 0)}}
	after := &wire.Status{Nodes: []wire.NodeStatus{node("steady", up, 51), node("restarted", up, 20), node("lost", down, 0), node("stalled", up, 8000), node("new", up, 300)}}
	if got, want := CountersBetween(before, after), (Counters{Reads: 321, Hits: 321}); got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}
