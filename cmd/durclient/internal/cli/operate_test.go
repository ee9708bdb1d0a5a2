package cli

import (
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

func TestStatusAndVerify(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 2)
	_, err := c.Add(testcluster.Context(t), cluster.RoleCache)
	testcluster.Must(t, err)
	u.run("put", "a", "1").prints("")

	type node struct {
		Name, Role, Addr, State string
		Partitions              int
	}
	status := decode[struct {
		Leader  string
		Version int
		Nodes   []node
	}](u.run("status", "--json", "--wait", "core1,vnode1,vnode2,cache1"))
	want := []node{
		{"core1", "core", c.Addr("core1"), "ready", 0}, {"vnode1", "vnode", c.Addr("vnode1"), "ready", 128},
		{"vnode2", "vnode", c.Addr("vnode2"), "ready", 128}, {"cache1", "cache", c.Addr("cache1"), "ready", 0},
	}
	if status.Leader != "core1" || status.Version != 1 || !slices.Equal(status.Nodes, want) {
		t.Fatalf("got %+v, want %+v", status, want)
	}
	u.run("status").exits(exitDone).mentions("leader core1", "PARTITIONS", c.Addr("cache1"))
	u.run("status", "--wait", "vnode9", "--timeout", "200ms").fails(exitFailed)

	u.run("verify").exits(exitDone).mentions("every node agrees at version 1")
	u.run("verify", "--json").exits(exitDone).mentions(`"ok":true`)
}

func TestVerifyNamesTheNodeThatDiffers(t *testing.T) {
	var shown strings.Builder
	a := &app{out: &output{w: &shown}}
	err := a.reportVerification(&admin.Verification{Version: 7, Nodes: []admin.NodeVerification{
		{Node: wire.Node{Name: "core1"}},
		{Node: wire.Node{Name: "core2"}, Differences: []string{"its certification state differs"}},
		{Node: wire.Node{Name: "core3"}, Unchecked: "it is down"},
	}})
	if err == nil || exitCode(err) != exitNo || !strings.Contains(err.Error(), "core2") {
		t.Errorf("got %v", err)
	}
	result{t: t, stdout: shown.String()}.mentions("differs: its certification state differs", "not checked: it is down")
}

func TestMember(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	u.run("member", "remove", "core1").fails(exitUsage, "only voting core")
	u.run("member", "remove", "core9").fails(exitUsage, `no core is named "core9"`)
	u.run("member", "transfer").fails(exitUsage, "no other voting core")
	u.run("member", "add", "core1", closedAddr(t)).fails(exitUsage, "already a member")

	addr := closedAddr(t)
	command := "coreserver --name core2 --data-dir core2 --listen " + addr + " --join " + c.Addr("core1") + "\n"
	u.run("member", "add", "core2", addr).exits(exitDone, "learner").mentions(command)
	u.run("member", "list").exits(exitDone).mentions("unstarted")

	// The core starts only once --wait has reported that it is waiting.
	var second *core.Core
	var startErr error
	starter := writerFunc(func(p []byte) (int, error) {
		if second == nil && startErr == nil && strings.HasPrefix(string(p), "waiting") {
			second, startErr = core.Start(t.Context(), core.Config{
				Name: "core2", DataDir: c.DataDir("core2"), Listen: addr, Join: []string{c.Addr("core1")}, Logger: testcluster.Logger(t),
			})
		}
		return len(p), nil
	})
	code := Run(t.Context(), patient("member", "add", "core2", addr, "--wait"), u.env(nil, io.Discard, starter))
	if second == nil {
		t.Fatalf("--wait exits %d, and core2 has not started: %v", code, startErr)
	}
	defer func() { _ = second.Kill() }() // being removed, it may have stopped by itself
	roles := func(r result) (roles []string) {
		for _, m := range decode[rosterJSON](r).Members {
			roles = append(roles, m.Name+" "+m.Role)
		}
		return roles
	}
	if got := roles(u.run("member", "transfer", "core2", "--json")); code != exitDone || !slices.Equal(got, []string{"core1 voter", "core2 leader"}) {
		t.Fatalf("--wait exits %d, and after a transfer the cores are %q", code, got)
	}
	if got := roles(u.run("member", "remove", "core2", "--json")); !slices.Equal(got, []string{"core1 leader"}) {
		t.Fatalf("after removing the leader the cores are %q", got)
	}
	u.run("incr", "n").prints("1\n")
}

func TestMemberListShowsWhoIsReachable(t *testing.T) {
	t.Parallel()
	c, _ := start(t, 3, 0)
	u := user{t, c.Addr("core1")}
	testcluster.Must(t, c.Stop("core3"))
	u.run("member", "list").exits(exitDone).matches(`(?m)^core1 .* reachable$`, `(?m)^core2 .* reachable$`, `(?m)^core3 .* unreachable$`)

	reachable := map[string]bool{}
	for _, m := range decode[rosterJSON](u.run("member", "list", "--json")).Members {
		if m.Reachable != nil {
			reachable[m.Name] = *m.Reachable
		}
	}
	if !maps.Equal(reachable, map[string]bool{"core1": true, "core2": true, "core3": false}) {
		t.Fatalf("in JSON, reachable is %v", reachable)
	}
}

func TestCompact(t *testing.T) {
	t.Parallel()
	c, _ := start(t, 3, 0)
	u := user{t, c.Addr("core1")}
	const sizes = `( +[\d.]+ (B|KiB|MiB)){2}$`
	u.run("put", "kept", "v").prints("")
	u.run("compact").exits(exitDone).matches(`^NAME +BEFORE +AFTER\n`, `(?m)^core1`+sizes, `(?m)^core2`+sizes, `(?m)^core3`+sizes)

	testcluster.Must(t, c.Stop("core3"))
	partial := u.run("compact", "--json").exits(exitFailed, "core3 has not compacted")
	var out compactJSON
	if testcluster.Must(t, json.Unmarshal([]byte(partial.stdout), &out)); len(out.Cores) != 3 {
		t.Fatalf("with core3 down, the result is %s", partial.stdout)
	}
	for _, done := range out.Cores {
		if down := done.Name == "core3"; down != (done.Failure != "") || down != (done.BytesBefore == 0) || down != (done.BytesAfter == 0) {
			t.Errorf("with core3 down, the result has %+v", done)
		}
	}
	u.run("get", "kept").prints("v\n")
}

func TestLostMajority(t *testing.T) {
	t.Parallel()
	c, _ := start(t, 3, 0)
	u := user{t, c.Addr("core1")}
	u.run("put", "a", "1", "--direct").prints("")
	testcluster.Must(t, c.Stop("core3"))
	u.run("verify").exits(exitFailed, "not checked: core3").mentions("not checked: it is down")

	testcluster.Must(t, c.Kill("core2"))
	testcluster.Eventually(t, func() error {
		if r := u.run("status").exits(exitDone); !strings.Contains(r.stderr, "no leader") {
			return errors.New(r.stdout)
		}
		return nil
	})
	u.run("get", "a", "--timeout", "300ms").fails(exitFailed, "majority")
	u.run("incr", "a", "--timeout", "300ms").fails(exitFailed, "majority")
	u.pipe("begin\nget a\n", "shell", "--timeout", "300ms").fails(exitFailed, "majority")
	u.run("get", "a", "--max-stale", "1h").prints("1\n")
	u.run("backup", "-", "--timeout", "300ms").fails(exitFailed, "--stale")
	backup := u.run("backup", "-", "--stale").exits(exitDone, "backed up 1 keys", "This backup is stale")
	u.pipe(backup.stdout, "restore", "-", "--data-dir", t.TempDir()).exits(exitDone).mentions("restored version 1")
}
