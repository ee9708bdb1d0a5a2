package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const fileLimit = 512

// startWithFewFiles starts a core and a vnode, of which one may open fileLimit files.
func startWithFewFiles(t *testing.T, limited string) (site, proc.Spec) {
	t.Parallel()
	c, err := proc.Start(testcluster.Context(t), proc.Config{Bin: bin, Dir: t.TempDir(), Cores: 1, Vnodes: 1, Ports: true, Prepare: func(spec *proc.Spec) error {
		if spec.Name == limited {
			spec.Command = append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$0" "$@"`, fileLimit)}, spec.Command...)
		}
		return nil
	}})
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	spec, _ := c.Spec(limited)
	return site{c, t}, spec
}

func connect(t *testing.T, addr string) net.Conn {
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
	return conn
}

// wantSpareFiles requires that a third of the limit is left beyond what storage and peers hold.
func (s site) wantSpareFiles(name string) {
	s.t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Process(name).PID()))
	if must(s.t, err); len(open) > fileLimit*2/3 {
		s.t.Fatalf("%s has %d of %d files open", name, len(open), fileLimit)
	}
}

func TestClientsLeaveFilesForStorageAndPeers(t *testing.T) {
	s, core := startWithFewFiles(t, "core1")
	ctx, writer := testcluster.Context(t), s.dial("core1")
	write := func() {
		for i := range 8 * units.MiB / wire.BulkBytes * 2 { // a larger value would take a new connection
			must(t, writer.Put(ctx, fmt.Sprint("key", i), make([]byte, wire.BulkBytes/2)))
		}
	}

	// Connections that say nothing keep nobody out.
	first := connect(t, core.RedisAddr())
	for range fileLimit {
		connect(t, core.Addr)
		connect(t, core.RedisAddr())
		connect(t, core.HTTPAddr())
	}
	if told, err := io.ReadAll(first); err != nil || string(told) != "-ERR max number of clients reached\r\n" {
		t.Fatalf("a connection that makes room reads %q, %v", told, err)
	}
	s.wantSpareFiles("core1")
	run(t, nil, "durclient", "--addr", core.Addr, "--direct", "put", "k", "v").want(t, 0)

	var idle []net.Conn
	fill := func() {
		for range fileLimit {
			conn := connect(t, core.RedisAddr())
			replies, err := resptest.New(conn).Do([]string{"ping"})
			if must(t, err); replies[0].Text == "ERR max number of clients reached" {
				return
			}
			idle = append(idle, conn)
		}
		t.Fatal("no client is refused")
	}
	fill()
	if len(idle) < fileLimit/3 || len(idle) > fileLimit/2 {
		t.Fatalf("%d clients were let in", len(idle))
	}
	for range fileLimit {
		if conn, err := transport.Dial(ctx, core.Addr, wire.Hello{}); err == nil {
			defer conn.Close()
		}
	}
	s.wantSpareFiles("core1")
	write()
	awaitOutput(t, s.LogPath("core1"), "too many client connections")

	// Nodes, health checks and operators still get in.
	must(t, s.Kill("vnode1"))
	s.restart("vnode1")
	must(t, s.dial("vnode1").Put(ctx, "k", nil))
	run(t, nil, "durclient", "--addr", core.Addr, "status").want(t, 0, "vnode1")
	testcluster.Eventually(t, func() error {
		fill() // a seat may have been on its way to be freed
		for path, want := range map[string]int{"/healthz": 200, "/metrics": 200, "/status.json": 503} {
			reply, err := http.Get("http://" + core.HTTPAddr() + path)
			must(t, err)
			if must(t, reply.Body.Close()); reply.StatusCode != want {
				return fmt.Errorf("%s gives %s", path, reply.Status)
			}
		}
		o := run(t, nil, "durclient", "--addr", core.Addr, "--direct", "--timeout", "1s", "put", "k", "v")
		if o.code != 3 || !strings.Contains(o.output, "too many client connections") || !strings.Contains(o.output, "raise its limit") {
			return fmt.Errorf("a put gives %+v", o)
		}
		return nil
	})

	// The library waits for room.
	late, done := s.dial("core1"), make(chan error)
	go func() { done <- late.Put(ctx, "late", nil) }()
	for _, conn := range idle {
		must(t, conn.Close())
	}
	must(t, <-done)
}

func TestRelayedWatchesCountAsClientsOnBothNodes(t *testing.T) {
	for _, limited := range []string{"core1", "vnode1"} {
		t.Run(limited, func(t *testing.T) {
			s, _ := startWithFewFiles(t, limited)
			ctx, cancel := context.WithCancel(testcluster.Context(t))
			defer cancel()
			db := s.dial("vnode1")
			must(t, db.Put(ctx, "k", nil))
			var refusal error
			for refusal == nil {
				conn, err := transport.OpenStream(ctx, s.addr("vnode1"), wire.Hello{}, wire.OpWatch, &wire.WatchRequest{})
				if refusal = err; err == nil {
					frame, err := conn.Receive(testcluster.Patience)
					refusal = errors.Join(err, frame.Err())
				}
				s.wantSpareFiles(limited)
			}
			if wire.CodeOf(refusal) != wire.CodeOverloaded || !strings.Contains(refusal.Error(), limited+" has too many client connections") {
				t.Fatalf("the last watch gives %v", refusal)
			}
			_, err := db.Get(ctx, "k", client.Strict())
			must(t, err)
		})
	}
}
