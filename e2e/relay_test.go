package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestBackupAndExportWorkThroughAVnode(t *testing.T) {
	s, ctx := start(t, layout{cores: 3, vnodes: 1}), testcluster.Context(t)
	db, dir := s.dial(), t.TempDir()
	must(t, db.Put(ctx, "large", make([]byte, kv.MaxValueBytes)))
	must(t, db.Put(ctx, "user/1", []byte("Ada")))
	through := func(node string, args ...string) outcome {
		t.Helper()
		return run(t, nil, "durclient", append(args, "--direct", "--addr", s.addr(node))...)
	}
	patiently := fmt.Sprint("--timeout=", testcluster.Patience)

	for _, node := range []string{"core1", "vnode1"} {
		through(node, "export", filepath.Join(dir, node+".jsonl"), patiently).want(t, 0, "exported 2 rows")
	}
	if readText(t, filepath.Join(dir, "vnode1.jsonl")) != readText(t, filepath.Join(dir, "core1.jsonl")) {
		t.Error("the exports through a core and a vnode differ")
	}
	part := through("vnode1", "export", "-", "--prefix", "user/", patiently)
	if part.want(t, 0, "Ada"); strings.Contains(part.output, "large") {
		t.Error("an export of a prefix has a key outside it")
	}
	file := filepath.Join(dir, "backup")
	through("vnode1", "backup", file, patiently).want(t, 0, "backed up 2 keys", "from core")

	// The vnode prefers the followers, so it has to get past both.
	leader := s.leader()
	followers := s.names(leader, "vnode1")
	must(t, s.Process(followers[0]).Signal(syscall.SIGSTOP))
	must(t, s.Kill(followers[1]))
	through("vnode1", "backup", file, "--timeout=1s").want(t, 3, "no core can supply a backup")
	through("vnode1", "backup", file, "--stale", patiently).want(t, 0, "backed up 2 keys", "from "+leader)
}
