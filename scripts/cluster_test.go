//go:build unix

// Package scripts_test runs the scripts as their users do.
package scripts_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// portBlock is more ports than any test's nodes take.
const portBlock = 30

// rig runs cluster.sh from outside the checkout, with spaces in every path.
type rig struct {
	t                *testing.T
	script, cwd, dir string
	base             int
	env              []string
}

func newRig(t *testing.T, bin string) *rig {
	script, err := filepath.Abs("cluster.sh")
	testcluster.Must(t, err)
	r := &rig{t: t, script: script, cwd: t.TempDir(), base: freePorts(t)}
	r.dir = filepath.Join(r.cwd, "my cluster")
	r.env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "RAMDUR_") })
	r.env = append(r.env, "RAMDUR_DIR=my cluster", "RAMDUR_BIN="+bin)
	t.Cleanup(func() { r.ok("down") })
	return r
}

// freePorts returns the start of a block below the ports that systems hand out.
func freePorts(t *testing.T) int {
	for range 100 {
		base, free := 10000+portBlock*rand.IntN(300), 0
		for ; free < portBlock; free++ {
			l, err := net.Listen("tcp", addr(base+free))
			if err != nil {
				break
			}
			testcluster.Must(t, l.Close())
		}
		if free == portBlock {
			return base
		}
	}
	t.Fatal("no block of free ports")
	return 0
}

func addr(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func (r *rig) run(code int, args ...string) (stdout, stderr string) {
	r.t.Helper()
	var out, messages strings.Builder
	cmd := exec.Command(r.script, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = r.cwd, &out, &messages
	cmd.Env = append(slices.Clone(r.env), "RAMDUR_BASE_PORT="+strconv.Itoa(r.base))
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		r.t.Fatalf("%q: %v, want exit code %d\n%s%s", args, err, code, &out, &messages)
	}
	return strings.TrimSpace(out.String()), messages.String()
}

func (r *rig) ok(args ...string) string {
	r.t.Helper()
	stdout, _ := r.run(0, args...)
	return stdout
}

func (r *rig) says(code int, want string, args ...string) {
	r.t.Helper()
	if _, stderr := r.run(code, args...); !strings.Contains(stderr, want) {
		r.t.Fatalf("%q says %q, want %q in it", args, stderr, want)
	}
}

func (r *rig) write(name, content string) {
	r.t.Helper()
	testcluster.Must(r.t, os.MkdirAll(r.dir, 0o755))
	testcluster.Must(r.t, os.WriteFile(filepath.Join(r.dir, name), []byte(content), 0o600))
}

func (r *rig) read(name string) string {
	r.t.Helper()
	content, err := os.ReadFile(filepath.Join(r.dir, name))
	testcluster.Must(r.t, err)
	return string(content)
}

// nodes describes the nodes that are ready.
func (r *rig) nodes() (nodes []string) {
	r.t.Helper()
	var status struct {
		Nodes []struct{ Name, Role, Addr, State string }
	}
	testcluster.Must(r.t, json.Unmarshal([]byte(r.ok("status", "--json")), &status))
	for _, n := range status.Nodes {
		if n.State == "ready" {
			nodes = append(nodes, n.Name+" "+n.Role+" "+n.Addr)
		}
	}
	return nodes
}

func (r *rig) dial(name string) *client.DB {
	r.t.Helper()
	db, err := client.Dial(testcluster.Context(r.t), []string{r.ok("addr", name)}, client.WithDirect(), client.WithRetryTimeout(testcluster.Patience))
	testcluster.Must(r.t, err)
	r.t.Cleanup(func() { db.Close() })
	return db
}

func (r *rig) wantKeys(through string, want int) {
	r.t.Helper()
	got := 0
	testcluster.Must(r.t, r.dial(through).View(r.t.Context(), func(tx *client.Tx) error {
		for row, err := range tx.Scan(client.Range{}) {
			if err != nil {
				return err
			}
			if value, err := tx.Get(row.Key); err != nil || string(value) != "value of "+row.Key {
				return errors.Join(err, fmt.Errorf("%q holds %q", row.Key, value))
			}
			got++
		}
		return nil
	}, client.Strict()))
	if got != want {
		r.t.Fatalf("%d keys through %s, want %d", got, through, want)
	}
}

func (r *rig) wantSilent(addrs ...string) {
	r.t.Helper()
	for _, addr := range addrs {
		if conn, err := net.Dial("tcp", addr); err == nil {
			r.t.Fatalf("something still listens at %s (%v)", addr, conn.Close())
		}
	}
}

func (r *rig) wantNothingRunning() {
	r.t.Helper()
	for port := range portBlock {
		r.wantSilent(addr(r.base + port))
	}
}

// The subtests share one build.
func TestCluster(t *testing.T) {
	bin := filepath.Join(t.TempDir(), "my bin")
	t.Run("every verb", func(t *testing.T) { everyVerb(t, newRig(t, bin)) })
	t.Run("failed up", func(t *testing.T) { failedUp(t, newRig(t, bin)) })
}

func everyVerb(t *testing.T, r *rig) {
	r.says(0, "Committed a key through vnode1, read it through vnode2", "up")
	if got := r.ok("addr", "vnode1"); got != addr(r.base) || len(r.nodes()) != 6 {
		t.Fatalf("vnode1 is at %s, among %q", got, r.nodes())
	}
	r.wantKeys("vnode1", 0)
	const keys = 100
	testcluster.Must(t, r.dial("vnode2").Update(t.Context(), func(tx *client.Tx) (err error) {
		for i := range keys {
			err = errors.Join(err, tx.Put(strconv.Itoa(i), []byte("value of "+strconv.Itoa(i))))
		}
		return err
	}))
	if cache, vnode := r.ok("add-cache"), r.ok("add-vnode"); cache != "cache1" || vnode != "vnode4" {
		t.Fatalf("added %q and %q", cache, vnode)
	}
	r.wantKeys("cache1", keys)
	if redis, http := r.ok("addr", "vnode1", "redis"), r.ok("addr", "vnode1", "http"); redis != addr(r.base+1) || http != addr(r.base+2) {
		t.Fatalf("vnode1 has Redis at %s and HTTP at %s", redis, http)
	}
	r.says(2, "no node is named 'core9'", "stop", "core9")
	nodes := r.nodes()

	r.ok("kill", "core1")
	r.ok("stop", "vnode1")
	r.wantSilent(r.ok("addr", "core1"), r.ok("addr", "vnode1"))
	if strings.Contains(r.read("core1.log"), "msg=stopping") || !strings.Contains(r.read("vnode1.log"), "msg=stopping") {
		t.Fatal("stop must let a node drain, and kill must not")
	}
	r.says(0, "core1 is not running", "status")
	r.wantKeys("vnode4", keys)
	r.ok("start", "core1")
	r.ok("start", "vnode1")
	r.says(0, "already running", "start", "vnode1")

	r.ok("down")
	r.wantNothingRunning()
	r.says(1, "the cluster is down", "status")
	r.says(0, "once most cores are running", "start", "core2")
	r.says(1, "most cores are not running", "add-cache")
	r.ok("up")
	if got := r.nodes(); len(got) != 8 || !slices.Equal(got, nodes) {
		t.Fatalf("up brought back %q, want %q", got, nodes)
	}
	r.wantKeys("vnode3", keys)

	// A copy has the same PID files, but not the same processes.
	twin := newRig(t, "unused")
	for _, name := range []string{".ramdur-cluster", "founded", "nodes", "vnode1.pid"} {
		twin.write(name, r.read(name))
	}
	twin.says(0, "is not running", "kill", "vnode1")
	r.wantKeys("vnode1", keys)

	r.ok("destroy")
	r.wantNothingRunning()
	if _, err := os.Stat(r.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("after destroy: %v", err)
	}
}

func failedUp(t *testing.T, r *rig) {
	small := []string{"up", "--cores=1", "--vnodes", "1"}
	taken, err := net.Listen("tcp", addr(r.base))
	testcluster.Must(t, err)
	r.says(1, fmt.Sprintf("port %d, for vnode1, is in use", r.base), small...)
	testcluster.Must(t, taken.Close())
	r.wantNothingRunning()

	// The core starts, and then the vnode refuses to.
	env := r.env
	r.env = append(slices.Clone(env), "RAMDUR_MAX_MEMORY=1KiB")
	r.says(1, "a vnode needs at least", small...)
	r.wantNothingRunning()
	r.env = env
	r.ok(small...)

	r.ok("kill", "vnode1")
	bystander := exec.CommandContext(t.Context(), "sleep", "600")
	testcluster.Must(t, bystander.Start())
	for _, args := range [][]string{{"stop", "vnode1"}, {"kill", "vnode1"}, {"down"}, {"destroy"}} {
		r.write("vnode1.pid", strconv.Itoa(bystander.Process.Pid))
		r.write("my backup", "precious")
		r.ok(args...)
	}
	testcluster.Must(t, bystander.Process.Signal(syscall.SIGUSR1))
	if err := bystander.Wait(); bystander.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGUSR1 {
		t.Fatalf("the process with a reused PID ended with %v", err)
	}
	if _, err := os.Stat(filepath.Join(r.dir, "core1")); !errors.Is(err, fs.ErrNotExist) || r.read("my backup") != "precious" {
		t.Fatalf("destroy must remove the data and nothing else: %v", err)
	}
}

func TestClusterBuildFailure(t *testing.T) {
	r := newRig(t, t.TempDir())
	checkout := filepath.Join(r.cwd, "broken checkout")
	r.script = filepath.Join(checkout, "scripts", "cluster.sh")
	testcluster.Must(t, os.CopyFS(filepath.Dir(r.script), os.DirFS(".")))
	testcluster.Must(t, os.WriteFile(filepath.Join(checkout, "go.mod"), []byte("module broken\n"), 0o600))
	testcluster.Must(t, os.Mkdir(r.dir, 0o755))
	r.says(1, "the build failed", "up")
	r.wantNothingRunning()

	r.ok("destroy")
	if left, err := os.ReadDir(r.dir); err != nil || len(left) > 0 {
		t.Fatalf("a directory that the script did not create must stay, empty: %v, %v", left, err)
	}
}

func TestClusterLeavesOtherDirectoriesAlone(t *testing.T) {
	r := newRig(t, t.TempDir())
	r.write("core1.log", "mine")
	r.says(1, "did not make", "up")
	r.says(1, "nothing was removed", "destroy")
	if left, err := os.ReadDir(r.dir); err != nil || len(left) != 1 || r.read("core1.log") != "mine" {
		t.Fatalf("the directory holds %v (%v)", left, err)
	}
}

func TestClusterBadUsage(t *testing.T) {
	r := newRig(t, t.TempDir())
	for args, want := range map[string]string{
		"":                "Usage:",
		"launch":          "unknown verb",
		"up --cores 0":    "from 1 to 15",
		"up --vnodes":     "from 0 to 64",
		"up --vnodes=two": "'two'",
		"up now":          "not 'now'",
		"stop":            "stop NAME",
		"down now":        "down",
		"addr core1 ftp":  "redis or http",
		"status --yaml":   "--json",
	} {
		r.says(2, want, strings.Fields(args)...)
	}
	r.says(1, "there is no cluster", "status")
	r.says(1, "there is no cluster", "add-vnode")
	r.base = 65530
	r.says(2, "RAMDUR_BASE_PORT", "up")
	if _, err := os.Stat(r.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("bad usage must create nothing: %v", err)
	}
}
