package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// openFiles returns the files that a node has open, apart from the kernel's own
// and those that it was started with.
func (s site) openFiles(name string) (files []string) {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.Process(name).PID()))
	must(s.t, err)
	if len(links) == 0 {
		s.t.Fatalf("cannot see the descriptors of %s", name)
	}
	for _, link := range links {
		target, err := os.Readlink(link)
		if err != nil || !filepath.IsAbs(target) || slices.Contains([]string{"0", "1", "2"}, filepath.Base(link)) {
			continue // closed meanwhile, a socket, or a standard stream
		}
		inherited, _ := os.Readlink("/proc/self/fd/" + filepath.Base(link)) // or ""
		if target != inherited && !strings.HasPrefix(target, "/sys/") && !strings.HasPrefix(target, "/proc/") {
			files = append(files, target)
		}
	}
	return files
}

func TestVnodeOpensNoDataFile(t *testing.T) {
	t.Parallel()
	s := start(t, layout{cores: 1, vnodes: 1})
	l := startTally(s)
	for range 5 {
		l.advance()
		if files := s.openFiles("vnode1"); len(files) > 0 {
			t.Fatalf("the vnode has open %q", files)
		}
	}
	if len(s.openFiles("core1")) == 0 {
		t.Fatal("the same look finds none of the core's files")
	}
	l.finish()
}
