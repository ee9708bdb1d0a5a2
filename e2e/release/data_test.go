//go:build release

package release

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// fill writes keys of every kind under a prefix: text and bytes, with and without a
// deadline, deleted, and with values from empty to large.
func (s site) fill(b build, prefix string) {
	s.t.Helper()
	const keys = 600
	var script strings.Builder
	for i := range keys {
		fmt.Fprintf(&script, "put %q %q", fmt.Sprintf("%s%d%s", prefix, i, []byte{byte(i)}), strings.Repeat(string([]byte{byte(i)}), i*3))
		if i%3 == 0 {
			fmt.Fprintf(&script, " --ttl %dh", 1+i)
		}
		script.WriteByte('\n')
	}
	fmt.Fprintf(&script, "put %slarge %s\nput %[1]sdeleted soon\n", prefix, strings.Repeat("x", 1<<20))
	s.transact(b, script.String()).want(s.t, 0)
	s.durclient(b, "del", prefix+"deleted").want(s.t, 0)
	if got := len(s.rows(b, prefix)); got != keys+1 {
		s.t.Fatalf("%d keys were written under %s, want %d", got, prefix, keys+1)
	}
}

// rows returns the keys under a prefix, with their values and deadlines.
func (s site) rows(b build, prefix string) []string {
	s.t.Helper()
	return strings.Split(s.durclient(b, "scan", prefix, "--json").want(s.t, 0), "\n")
}

func (s site) wantRows(b build, prefix string, want []string) {
	s.t.Helper()
	got := s.rows(b, prefix)
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			s.t.Fatalf("row %d is %.200s, want %.200s", i, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		s.t.Fatalf("there are %d rows, want %d", len(got), len(want))
	}
}

func TestDirectoriesOpenAfterACrash(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s := start(t, old.build, 3, 0)
		cores := s.names()
		// A clean stop flushes the database, so the later keys are in the log alone.
		s.fill(old.build, "data/flushed/")
		s.replace(old.build, cores...)
		s.fill(old.build, "data/logged/")
		rows := s.rows(old.build, "data/")

		// The application outlasts the crash, so it learns the outcome of every commit.
		load := s.load(testcluster.Patience, old.build)
		for _, name := range cores {
			must(t, s.Process(name).Signal(syscall.SIGKILL))
		}
		for _, name := range cores {
			must(t, s.Kill(name))
		}
		for _, name := range cores {
			s.launch(checkout, name)
		}
		s.settle()
		load.end()
		s.wantFormats(old)
		s.verify(checkout)
		s.wantRows(old.build, "data/", rows)

		s.finish()
		s.replace(checkout, cores...)
		s.verify(checkout)
		s.wantRows(old.build, "data/", rows)
	})
}

func TestBackupRestores(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		source, dir := start(t, old.build, 1, 0), t.TempDir()
		source.fill(old.build, "data/")
		source.load(0, old.build).end()
		rows, backup := source.rows(old.build, ""), filepath.Join(dir, "backup")
		source.durclient(old.build, "backup", backup).want(t, 0)

		checkout.run(t, "durclient", "restore", backup, "--data-dir", filepath.Join(dir, "core1")).want(t, 0)
		s := startIn(t, dir, checkout, 1, 1)
		s.wantRows(old.build, "", rows)
		s.wantClusterFormat(newestFormat)
		s.exercise(checkout)
	})
}
