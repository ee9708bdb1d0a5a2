package e2e

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// hastyCall is a kind of call. Each has another key, so that no cache has it.
type hastyCall func(ctx context.Context, key string) error

// failuresUntilWell makes calls with a short deadline until many in a row succeed.
func (call hastyCall) failuresUntilWell(ctx context.Context, name string) (failures int) {
	const deadline, inARow = 500 * time.Millisecond, 60
	for i, streak := 0, 0; streak < inARow && ctx.Err() == nil; i++ {
		brief, cancel := context.WithTimeout(ctx, deadline)
		err := call(brief, fmt.Sprint(name, i))
		cancel()
		if streak++; err != nil && !errors.Is(err, client.ErrNotFound) {
			failures, streak = failures+1, 0
		}
	}
	return failures
}

func reading(db *client.DB) hastyCall {
	return func(ctx context.Context, key string) error {
		_, err := db.Get(ctx, key)
		return err
	}
}

func TestCallsWithShortDeadlinesAvoidAFrozenVnode(t *testing.T) {
	const few = 4
	s, ctx := start(t, layout{cores: 1, vnodes: 3}), testcluster.Context(t)
	cached, err := client.Dial(ctx, s.Addrs(), client.WithNearCache(1<<20))
	must(t, err)
	defer func() { must(t, cached.Close()) }()
	writer, scanner := s.dial(), s.dial()
	calls := map[string]hastyCall{
		"reads":                      reading(s.dial()),
		"reads with a near cache":    reading(cached),
		"reads from the other nodes": reading(s.dial("vnode2", "vnode3")),
		"commits":                    func(ctx context.Context, key string) error { return writer.Put(ctx, key, nil) },
		"scans": func(ctx context.Context, key string) error {
			return scanner.View(ctx, func(tx *client.Tx) error {
				for _, err := range tx.Scan(client.Key(key)) {
					return err
				}
				return nil
			})
		},
	}
	for name, call := range calls {
		call.failuresUntilWell(ctx, "warm "+name)
	}

	must(t, s.Process("vnode1").Signal(syscall.SIGSTOP))
	var callers sync.WaitGroup
	for name, call := range calls {
		callers.Go(func() {
			if failures := call.failuresUntilWell(ctx, name); failures > few {
				t.Errorf("%d %s failed", failures, name)
			}
		})
	}
	callers.Wait()
}
