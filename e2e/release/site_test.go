//go:build release

package release

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// site is a cluster of processes whose helpers fail the test.
type site struct {
	*proc.Cluster
	t *testing.T
}

// start starts a cluster of one build. It remembers every commit for as long as a
// test lasts, so that no outcome stays unknown however slow the machine is.
func start(t *testing.T, b build, cores, vnodes int) site {
	t.Helper()
	return startIn(t, t.TempDir(), b, cores, vnodes, "--history", "1h")
}

func startIn(t *testing.T, dir string, b build, cores, vnodes int, coreFlags ...string) site {
	t.Helper()
	t.Cleanup(func() {
		if t.Failed() {
			paths, _ := filepath.Glob(filepath.Join(dir, "*.log")) // the pattern is valid
			for _, path := range paths {
				t.Logf("%s:\n%s", filepath.Base(path), readText(t, path))
			}
		}
	})
	c, err := proc.Start(testcluster.Context(t), proc.Config{Bin: b.bin, Dir: dir, Cores: cores, Vnodes: vnodes, Ports: true, Prepare: func(spec *proc.Spec) error {
		if spec.Role == cluster.RoleCore {
			spec.Flags = coreFlags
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

func (s site) spec(name string) *proc.Spec {
	s.t.Helper()
	spec, ok := s.Spec(name)
	if !ok {
		s.t.Fatalf("there is no node named %q", name)
	}
	return &spec
}

// names returns the running nodes.
func (s site) names() (names []string) {
	for _, spec := range s.Running() {
		names = append(names, spec.Name)
	}
	return names
}

func (s site) settle() {
	s.t.Helper()
	must(s.t, s.Settle(testcluster.Context(s.t)))
}

// add starts a new node of a build, without waiting for it to serve.
func (s site) add(b build, role cluster.Role) string {
	s.t.Helper()
	name, err := s.AddFrom(b.bin, role)
	must(s.t, err)
	return name
}

func (s site) stop(name string) {
	s.t.Helper()
	must(s.t, s.Stop(testcluster.Context(s.t), name))
}

// launch starts a stopped node with a build's command, without waiting for it to serve.
func (s site) launch(b build, name string) {
	s.t.Helper()
	must(s.t, s.Install(name, b.bin))
	must(s.t, s.Start(name))
}

// replace moves nodes to a build, one at a time, as an operator does.
func (s site) replace(b build, names ...string) {
	s.t.Helper()
	for _, name := range names {
		s.t.Logf("%s goes to %s", name, b.name)
		s.stop(name)
		s.launch(b, name)
		s.settle()
	}
}

// durclient runs a build's durclient against the running nodes.
func (s site) durclient(b build, args ...string) outcome {
	s.t.Helper()
	return s.durclientAt(strings.Join(s.Addrs(), ","), b, args...).run(s.t)
}

func (s site) durclientAt(addr string, b build, args ...string) invocation {
	return invocation{path: b.path("durclient"), args: append([]string{"--addr", addr, "--timeout", (testcluster.Patience / 2).String()}, args...)}
}

// verify has each build's durclient compare all nodes.
func (s site) verify(builds ...build) {
	s.t.Helper()
	for _, b := range builds {
		s.durclient(b, "verify").want(s.t, 0)
	}
}
