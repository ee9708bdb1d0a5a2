package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// bin holds the commands.
var bin string

var must = testcluster.Must

func TestMain(m *testing.M) {
	err := prepare()
	if err == nil {
		m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(bin)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepare() (err error) {
	// The servers would take the developer's own settings for flags.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "RAMDUR_") {
			if err := os.Unsetenv(name); err != nil {
				return err
			}
		}
	}
	if bin, err = os.MkdirTemp("", "ramdur-e2e"); err != nil {
		return err
	}
	return proc.Build(context.Background(), bin)
}

// layout describes a cluster.
type layout struct {
	cores, vnodes         int
	coreFlags, vnodeFlags []string
	credentials           *security.Credentials
}

// standard remembers every commit for as long as a test lasts, so that no outcome
// stays unknown however slow the machine is.
var standard = layout{cores: 3, vnodes: 2, coreFlags: []string{"--history", "1h"}}

// site is a cluster of processes whose helpers fail the test.
type site struct {
	*proc.Cluster
	t testing.TB
}

func start(t testing.TB, l layout) site {
	t.Helper()
	dir := t.TempDir()
	t.Cleanup(func() {
		if t.Failed() {
			paths, _ := filepath.Glob(filepath.Join(dir, "*.log")) // the pattern is valid
			for _, path := range paths {
				t.Logf("%s:\n%s", filepath.Base(path), readText(t, path))
			}
		}
	})
	c, err := proc.Start(testcluster.Context(t), proc.Config{Bin: bin, Dir: dir, Cores: l.cores, Vnodes: l.vnodes, Ports: true, Credentials: l.credentials, Prepare: func(spec *proc.Spec) error {
		if spec.Flags = l.vnodeFlags; spec.Role == cluster.RoleCore {
			spec.Flags = l.coreFlags
		}
		return nil
	}})
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return site{c, t}
}

func readText(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func (s site) addr(name string) string {
	spec, _ := s.Spec(name)
	return spec.Addr
}

// names returns the running nodes, but for some.
func (s site) names(except ...string) (names []string) {
	for _, spec := range s.Running() {
		if !slices.Contains(except, spec.Name) {
			names = append(names, spec.Name)
		}
	}
	return names
}

func (s site) addrs(names ...string) (addrs []string) {
	for _, name := range names {
		addrs = append(addrs, s.addr(name))
	}
	return addrs
}

// dial returns a client that is pinned to the named nodes, or without names uses any.
func (s site) dial(names ...string) (db *client.DB) {
	s.t.Helper()
	addrs, opts := s.Addrs(), []client.Option{client.WithRetryTimeout(testcluster.Patience)}
	if len(names) > 0 {
		addrs, opts = s.addrs(names...), append(opts, client.WithDirect())
	}
	db, err := client.Dial(testcluster.Context(s.t), addrs, opts...)
	must(s.t, err)
	s.t.Cleanup(func() { must(s.t, db.Close()) })
	return db
}

func (s site) leader() string {
	s.t.Helper()
	name, err := s.Leader(testcluster.Context(s.t))
	must(s.t, err)
	return name
}

func (s site) status(name string) (status wire.NodeStatus, err error) {
	_, err = transport.Ask(testcluster.Context(s.t), s.addr(name), wire.Hello{}, wire.OpNodeStatus, wire.Empty{}, &status)
	return status, err
}

// restart starts stopped nodes, and waits until the whole cluster serves.
func (s site) restart(names ...string) {
	s.t.Helper()
	for _, name := range names {
		must(s.t, s.Start(name))
	}
	must(s.t, s.Settle(testcluster.Context(s.t)))
}

func (s site) verify() {
	s.t.Helper()
	v, err := s.Admin().Verify(testcluster.Context(s.t), testcluster.Patience)
	must(s.t, err)
	must(s.t, v.Err())
}

// outcome is how a process ended.
type outcome struct {
	code   int
	output string
}

func awaitExit(t testing.TB, p *proc.Process, logPath string) (o outcome) {
	t.Helper()
	select {
	case <-p.Exited():
	case <-time.After(testcluster.Patience):
		t.Fatalf("still running (%v):\n%s", p.Kill(), readText(t, logPath))
	}
	if exit, ok := errors.AsType[*exec.ExitError](p.Wait()); ok {
		o.code = exit.ExitCode()
	}
	o.output = readText(t, logPath)
	return o
}

func awaitOutput(t testing.TB, logPath, phrase string) {
	t.Helper()
	testcluster.Eventually(t, func() error {
		if output := readText(t, logPath); !strings.Contains(output, phrase) {
			return fmt.Errorf("no %q in:\n%s", phrase, output)
		}
		return nil
	})
}

// run runs one of the commands to its end.
func run(t testing.TB, env []string, command string, args ...string) outcome {
	t.Helper()
	logPath := filepath.Join(t.TempDir(), "output")
	p, err := proc.Launch(append([]string{filepath.Join(bin, command)}, args...), env, logPath)
	must(t, err)
	return awaitExit(t, p, logPath)
}

func (o outcome) want(t testing.TB, code int, phrases ...string) {
	t.Helper()
	missing := slices.DeleteFunc(phrases, func(phrase string) bool { return strings.Contains(o.output, phrase) })
	if o.code != code || len(missing) > 0 || strings.Contains(o.output, "goroutine ") {
		t.Fatalf("exit code is %d, want %d; missing from the output: %q\n%s", o.code, code, missing, o.output)
	}
}

// atMost reports a figure, and fails the benchmark if it is past its target.
func atMost(b *testing.B, figure float64, unit string, target float64) {
	b.Helper()
	if b.ReportMetric(figure, unit); figure > target {
		b.Errorf("%s is %.3g; the target is at most %g", unit, figure, target)
	}
}
