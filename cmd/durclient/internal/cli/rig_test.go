package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// user runs durclient with RAMDUR_ADDR set.
type user struct {
	t    *testing.T
	addr string
}

func start(t *testing.T, cores, vnodes int) (*testcluster.Cluster, user) {
	t.Helper()
	c := testcluster.Start(t, local.Config{Cores: cores, Vnodes: vnodes})
	return c, user{t, strings.Join(c.Addrs(), ",")}
}

// result is a finished run.
type result struct {
	t              *testing.T
	args           []string
	code           int
	stdout, stderr string
}

func (u user) env(stdin io.Reader, stdout, stderr io.Writer) Env {
	return Env{Stdin: stdin, Stdout: stdout, Stderr: stderr, Getenv: func(name string) string {
		return map[string]string{"RAMDUR_ADDR": u.addr}[name]
	}}
}

// patient suits the timeout to a loaded machine, unless args set one.
func patient(args ...string) []string {
	return append([]string{"--timeout", testcluster.Patience.String()}, args...)
}

func (u user) runIn(ctx context.Context, stdin io.Reader, args ...string) result {
	var stdout, stderr strings.Builder
	code := Run(ctx, patient(args...), u.env(stdin, &stdout, &stderr))
	return result{u.t, args, code, stdout.String(), stderr.String()}
}

func (u user) pipe(stdin string, args ...string) result {
	return u.runIn(u.t.Context(), strings.NewReader(stdin), args...)
}

func (u user) run(args ...string) result { return u.pipe("", args...) }

func (r result) exits(code int, stderr ...string) result {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("%.60q exits %d, want %d\nstdout: %.500s\nstderr: %s", r.args, r.code, code, r.stdout, r.stderr)
	}
	for _, want := range stderr {
		if !strings.Contains(r.stderr, want) {
			r.t.Fatalf("%.60q says %q, want %q in it", r.args, r.stderr, want)
		}
	}
	return r
}

// prints requires success, this output and silence on standard error.
func (r result) prints(want string) {
	r.t.Helper()
	if r.exits(exitDone); r.stdout != want || r.stderr != "" {
		r.t.Fatalf("%.60q prints %.200q and says %q, want %.200q", r.args, r.stdout, r.stderr, want)
	}
}

// fails requires an exit code and a message, and no output.
func (r result) fails(code int, stderr ...string) {
	r.t.Helper()
	if r.exits(code, stderr...); r.stdout != "" {
		r.t.Fatalf("%.60q fails but prints %q", r.args, r.stdout)
	}
}

func (r result) mentions(stdout ...string) {
	r.t.Helper()
	for _, want := range stdout {
		if !strings.Contains(r.stdout, want) {
			r.t.Fatalf("%.60q prints %q, want %q in it", r.args, r.stdout, want)
		}
	}
}

func (r result) matches(stdout ...string) {
	r.t.Helper()
	for _, pattern := range stdout {
		if !regexp.MustCompile(pattern).MatchString(r.stdout) {
			r.t.Fatalf("%q prints %q, which does not match %q", r.args, r.stdout, pattern)
		}
	}
}

func decode[T any](r result) (v T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.stdout), &v); err != nil {
		r.t.Fatalf("%q prints %q and says %q: %v", r.args, r.stdout, r.stderr, err)
	}
	return v
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", local.Loopback()+":0")
	testcluster.Must(t, err)
	return l
}

// closedAddr returns a loopback address where nothing listens.
func closedAddr(t *testing.T) string {
	t.Helper()
	l := listen(t)
	testcluster.Must(t, l.Close())
	return l.Addr().String()
}

// writerFunc is a writer for a test to act from.
type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// relay passes connections on to target. It writes each one's requests and replies
// through what tap puts in front of the real destinations.
func relay(t *testing.T, target string, tap func(node, client io.Writer) (requests, replies io.Writer)) string {
	l := listen(t)
	var running sync.WaitGroup
	t.Cleanup(func() {
		testcluster.Must(t, l.Close())
		running.Wait()
	})
	running.Go(func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			node, err := net.Dial("tcp", target)
			if err != nil {
				t.Error(err, client.Close())
				return
			}
			pass := func(to io.Writer, from net.Conn) {
				_, _ = io.Copy(to, from)
				_, _ = client.Close(), node.Close()
			}
			requests, replies := tap(node, client)
			running.Go(func() { pass(requests, client) })
			running.Go(func() { pass(replies, node) })
		}
	})
	return l.Addr().String()
}

// onRequest relays to target, and calls act before it passes on the first request
// that holds text. If act returns false, all later replies are lost.
func onRequest(t *testing.T, target, text string, act func() (answer bool)) string {
	var seen, lose atomic.Bool
	return relay(t, target, func(node, client io.Writer) (requests, replies io.Writer) {
		requests = writerFunc(func(p []byte) (int, error) {
			if bytes.Contains(p, []byte(text)) && !seen.Swap(true) {
				lose.Store(!act())
			}
			return node.Write(p)
		})
		return requests, writerFunc(func(p []byte) (int, error) {
			if lose.Load() {
				return len(p), nil
			}
			return client.Write(p)
		})
	})
}
