//go:build release

package release

import (
	"crypto/rand"
	"fmt"
	"path/filepath"
	"strings"
)

// exercise checks that each build's durclient can read, write and operate the cluster.
func (s site) exercise(builds ...build) {
	s.t.Helper()
	for _, b := range builds {
		t, p := s.t, "cli/"+rand.Text()+"/"
		run := func(args ...string) outcome { return s.durclient(b, args...) }

		run("put", p+"a", "one", "--ttl", "1h").prints(t, "")
		run("persist", p+"a").want(t, 0)
		run("ttl", p+"a").prints(t, "never")
		run("incr", p+"b", "5").prints(t, "5")
		rows, version, _ := strings.Cut(run("scan", p+"a", "--show-version").want(t, 0), "\n")
		if rows != p+"a\tone" {
			t.Fatalf("the scan of %s gave %q", b.name, rows)
		}
		s.transact(b, fmt.Sprintf("expect %sa one\nincr %[1]sb 2\n", p)).prints(t, "7")
		if change := run("watch", p, "--from", version, "--count", "1").want(t, 0); !strings.HasSuffix(change, "\tput\t"+p+"b\t7") {
			t.Fatalf("the watch of %s gave %q", b.name, change)
		}

		dir := t.TempDir()
		run("export", filepath.Join(dir, "rows.jsonl"), "--prefix", p).want(t, 0)
		run("del", "--prefix", p).want(t, 0)
		run("get", p+"b").want(t, 1)
		run("import", filepath.Join(dir, "rows.jsonl")).want(t, 0)
		run("get", p+"b").prints(t, "7")

		run("status", "--wait", strings.Join(s.names(), ",")).want(t, 0)
		run("ready").want(t, 0)
		run("member", "list").want(t, 0)
		run("backup", filepath.Join(dir, "backup")).want(t, 0)
		run("verify").want(t, 0)
	}
}

func (s site) transact(b build, script string) outcome {
	s.t.Helper()
	txn := s.durclientAt(strings.Join(s.Addrs(), ","), b, "txn")
	txn.stdin = script
	return txn.run(s.t)
}
