// Package testcluster starts in-process clusters for this module's tests.
package testcluster

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
)

// Patience is how long a test waits for something that must happen.
const Patience = 60 * time.Second

// Context returns a context that ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Cluster is a cluster whose helpers fail the test instead of returning errors.
type Cluster struct {
	*local.Cluster
	t testing.TB
}

// Start starts a cluster that ends with the test. The test fails if a node stopped
// of its own accord, and a failed test prints the nodes' logs.
func Start(t testing.TB, cfg local.Config) *Cluster {
	t.Helper()
	if cfg.Dir == "" {
		cfg.Dir = t.TempDir()
	}
	if cfg.Logger == nil {
		cfg.Logger = Logger(t)
	}
	c, err := local.Start(Context(t), cfg)
	if err != nil {
		t.Fatalf("starting the cluster: %v", err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Errorf("closing the cluster: %v", err)
		}
	})
	return &Cluster{Cluster: c, t: t}
}

// Dial returns a client that ends with the test. It is pinned to the named nodes
// or, without names, free to use any.
func (c *Cluster) Dial(names ...string) *client.DB {
	c.t.Helper()
	addrs, opts := c.Addrs(), []client.Option{client.WithRetryTimeout(Patience)}
	if len(names) > 0 {
		addrs, opts = nil, append(opts, client.WithDirect())
	}
	for _, name := range names {
		addrs = append(addrs, c.Addr(name))
	}
	db, err := client.Dial(Context(c.t), addrs, opts...)
	Must(c.t, err)
	c.t.Cleanup(func() { Must(c.t, db.Close()) })
	return db
}

// Verify fails the test unless the running nodes settle and agree.
func (c *Cluster) Verify() {
	c.t.Helper()
	ctx := Context(c.t)
	Must(c.t, c.Settle(ctx))
	v, err := c.Admin().Verify(ctx, Patience)
	Must(c.t, err)
	for _, node := range v.Nodes {
		if c.Server(node.Name) != nil && (node.Unchecked != "" || len(node.Differences) > 0) {
			c.t.Fatalf("verifying %s: unchecked %q, differences %q", node.Name, node.Unchecked, node.Differences)
		}
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until check returns nil, and fails the test with its last error
// if that takes longer than Patience.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(Patience); ; time.Sleep(10 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after %v: %v", Patience, err)
		}
	}
}

// Logger returns a logger whose output is printed only if the test fails.
func Logger(t testing.TB) *slog.Logger {
	logs := new(lockedBuffer)
	t.Cleanup(func() {
		logs.mu.Lock()
		defer logs.mu.Unlock()
		if t.Failed() {
			t.Logf("the nodes' logs:\n%s", &logs.buf)
		}
	})
	return slog.New(slog.NewTextHandler(logs, nil))
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}
