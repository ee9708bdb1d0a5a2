//go:build release

package release

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const newestFormat = int(cluster.NewestFormat)

// wantFormats checks that `upgrade status` shows a cluster of a release's format, in
// which the named nodes run that release and the others the checkout.
func (s site) wantFormats(old *release, behind ...string) {
	s.t.Helper()
	var status struct {
		Format, Newest int
		Nodes          []struct {
			Name  string
			Reads int
		}
	}
	output := s.durclient(checkout, "upgrade", "status", "--json").want(s.t, 0)
	must(s.t, json.Unmarshal([]byte(output), &status))
	ok := status.Format == old.format && status.Newest == newestFormat && len(status.Nodes) == len(s.names())
	for _, node := range status.Nodes {
		want := newestFormat
		if slices.Contains(behind, node.Name) {
			want = old.format
		}
		ok = ok && node.Reads == want
	}
	if !ok {
		s.t.Fatalf("with %q still on %s, the status is %s", behind, old.commit, output)
	}
}

func (s site) wantClusterFormat(format int) {
	s.t.Helper()
	if output := s.durclient(checkout, "upgrade", "status").want(s.t, 0); !strings.HasPrefix(output, fmt.Sprintf("cluster format %d;", format)) {
		s.t.Fatalf("want format %d, and the status is:\n%s", format, output)
	}
}

// finish finishes the upgrade, and waits until every node has applied that.
func (s site) finish() {
	s.t.Helper()
	s.durclient(checkout, "upgrade", "finish").want(s.t, 0)
	s.verify(checkout)
	s.wantClusterFormat(newestFormat)
}

// wantRefusal checks that finishing through any node is refused, naming the culprits
// and no other node.
func (s site) wantRefusal(old *release, culprits ...string) {
	s.t.Helper()
	for _, through := range s.Running() {
		o := s.durclientAt(through.Addr, checkout, "upgrade", "finish").run(s.t)
		o.want(s.t, 3, culprits...)
		for _, name := range s.names() {
			if !slices.Contains(culprits, name) && strings.Contains(o.stderr, name) {
				s.t.Fatalf("the refusal through %s blames %s: %s", through.Name, name, o.stderr)
			}
		}
	}
	s.wantClusterFormat(old.format)
}

func TestFinishIsRefusedWhileANodeCannotFollow(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s := start(t, old.build, 3, 1)
		s.wantRefusal(old, s.names()...)

		s.replace(checkout, "core1", "core2")
		s.wantRefusal(old, "core3", "vnode1")
		s.replace(checkout, "vnode1")
		s.wantRefusal(old, "core3")
		s.replace(checkout, "core3")
		s.replace(old.build, "vnode1")
		s.wantRefusal(old, "vnode1")
		s.replace(checkout, "vnode1")

		cache := s.add(old.build, cluster.RoleCache)
		s.settle()
		s.wantRefusal(old, cache)
		s.stop(cache) // a vnode that is down is no obstacle

		s.stop("core2")
		s.wantRefusal(old, "core2")
		s.launch(checkout, "core2")
		s.settle()

		for _, through := range s.Addrs() { // only the first has anything to do
			s.durclientAt(through, checkout, "upgrade", "finish").run(t).want(t, 0)
		}
		s.wantClusterFormat(newestFormat)
	})
}

func TestCompactNeedsTheUpgradeFinished(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s := start(t, old.build, 1, 0)
		s.durclient(checkout, "compact").want(t, 3, "durclient upgrade finish")
		s.replace(checkout, "core1")
		s.durclient(checkout, "compact").want(t, 3, "compact needs format 2", "durclient upgrade finish")
		s.finish()
		if output := s.durclient(checkout, "compact").want(t, 0); !strings.Contains(output, "core1") {
			t.Fatalf("compact does not name the core:\n%s", output)
		}
	})
}

func TestOldNodesAreKeptOutAfterFinish(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s := start(t, old.build, 3, 1)
		s.durclient(old.build, "put", "key", "before").want(t, 0)
		s.replace(checkout, s.names()...)
		dir, aside := s.DataDir("core3"), t.TempDir()
		unconverted, converted := filepath.Join(aside, "unconverted"), filepath.Join(aside, "converted")
		s.stop("core3")
		must(t, os.CopyFS(unconverted, os.DirFS(dir)))
		s.launch(checkout, "core3")
		s.settle()
		s.finish()
		s.durclient(old.build, "put", "key", "after").want(t, 0)

		t.Log("a vnode that goes back, and a new one")
		s.stop("vnode1")
		s.launch(old.build, "vnode1")
		s.wantKeptOut(old, "vnode1")
		s.wantKeptOut(old, s.add(old.build, cluster.RoleCache))

		t.Log("a core that joins")
		joiner := s.add(old.build, cluster.RoleCore)
		s.wantKeptOut(old, joiner)
		if members := s.durclient(checkout, "member", "list").want(t, 0); strings.Contains(members, joiner) {
			t.Fatalf("%s is a member:\n%s", joiner, members)
		}

		t.Log("a core with its converted directory")
		s.stop("core3")
		invocation{path: old.path("coreserver"), args: []string{"--data-dir", dir, "--listen", s.spec("core3").Addr}}.run(t).
			want(t, 1, fmt.Sprintf("has format %d", newestFormat))

		t.Log("a core with a copy of its directory from before")
		must(t, errors.Join(os.Rename(dir, converted), os.Rename(unconverted, dir)))
		s.launch(old.build, "core3")
		s.wantKeptOut(old, "core3")
		must(t, errors.Join(os.RemoveAll(dir), os.Rename(converted, dir)))

		s.launch(checkout, "core3")
		s.launch(checkout, "vnode1")
		s.settle()
		s.durclient(old.build, "get", "key").prints(t, "after")
		s.verify(old.build)
	})
}

// wantKeptOut waits until a node's log says that an old node was refused, checks that
// this one serves nothing, and ends it.
func (s site) wantKeptOut(old *release, name string) {
	s.t.Helper()
	warning := regexp.MustCompile(`WARN.*refused a node of an older release.* name=` + name + ` `)
	testcluster.Eventually(s.t, func() error {
		if !slices.ContainsFunc(s.names(), func(node string) bool { return warning.MatchString(readText(s.t, s.LogPath(node))) }) {
			return fmt.Errorf("no log matches %q", warning)
		}
		return nil
	})
	ask := func(args ...string) outcome {
		return s.durclientAt(s.spec(name).Addr, old.build, append(args, "--direct", "--timeout", "1s")...).run(s.t)
	}
	ask("get", "key", "--max-stale", "1h").want(s.t, 3)
	if o := ask("put", "key", "through an old node"); o.code == 0 {
		s.t.Fatalf("%s took a write", name)
	}
	ask("ready").want(s.t, 1)
	if err := s.Kill(name); err != nil {
		s.t.Logf("%s gave up by itself: %v", name, err)
	}
}
