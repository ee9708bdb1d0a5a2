package client_test

import (
	"os/exec"
	"strings"
	"testing"
)

func TestClientLinksNoServerLibrary(t *testing.T) {
	t.Parallel()
	output, err := exec.CommandContext(within(t), "go", "list", "-deps", ".").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "ramdur/internal/net/transport\n") {
		t.Fatalf("go list: %v\n%s", err, output)
	}
	for path := range strings.Lines(string(output)) {
		for _, library := range []string{"raft", "pebble", "memberlist"} {
			if strings.Contains(path, library) {
				t.Errorf("the client imports %s", strings.TrimSpace(path))
			}
		}
	}
}
