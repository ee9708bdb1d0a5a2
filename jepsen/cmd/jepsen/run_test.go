package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// The seed is random, and the command in the output repeats it.
func TestShortRunIsValid(t *testing.T) {
	out := filepath.Join(t.TempDir(), "run")
	var output strings.Builder
	// Faults that stop everything could fill so short a run, and leave it undecided.
	args := []string{"run", "--duration=10s", "--faults=all,-kill-all,-stop-all,-pause-all", "--min-rate=1", "--out", out}
	if code := execute(args, &output, &output); code != exitValid {
		t.Fatalf("exit %d:\n%s", code, &output)
	}
	for _, name := range []string{"report.html", "summary.txt", "bank.json", "nodes/core1.log", "nodes/vnode1.log"} {
		if info, err := os.Stat(filepath.Join(out, name)); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty: %v", name, err)
		}
	}
	if code := execute([]string{"check", "--model=ramdur", filepath.Join(out, "append.json")}, &output, &output); code != exitValid {
		t.Errorf("checking the history again gave exit %d:\n%s", code, &output)
	}
}

func TestRunRefusesBadUsage(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"coreserver", "overlay.json"} {
		if err := os.WriteFile(name, []byte("{}"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for args, want := range map[string]string{
		"--workloads bnak":         `no workload "bnak"; choose all, or from append, bank`,
		"--faults kill,-kill":      "no fault is selected",
		"--duration 0s":            "at least 1s",
		"--clients 0":              "--clients is 0",
		"--cores 0":                "--cores is 0",
		"--min-rate 0":             "more than zero",
		"--out .":                  ". is not empty",
		"--bin absent":             "--bin must hold coreserver",
		"--bin . --faults clock":   "use --overlay in place of --bin",
		"--bin . --overlay x":      "cannot go with --bin",
		"--overlay overlay.json":   "replaces nothing",
		"--overlay no-such-file":   "reading the overlay",
		"--seed 1 stray-arguments": "unknown command",
	} {
		var stdout, stderr strings.Builder
		if code := execute(append([]string{"run"}, strings.Fields(args)...), &stdout, &stderr); code != exitNoAnswer || !strings.Contains(stderr.String(), want) {
			t.Errorf("%s: got exit %d and %q, want %q", args, code, &stderr, want)
		}
	}
}
