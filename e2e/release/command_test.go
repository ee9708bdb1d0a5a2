//go:build release

package release

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// invocation is one run of a command.
type invocation struct {
	path       string
	args, env  []string
	dir, stdin string
	// stdout, if set, takes the output in place of the outcome.
	stdout *os.File
}

// outcome is how a command ended.
type outcome struct {
	command        string
	code           int
	stdout, stderr string
}

func (i invocation) run(t testing.TB) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(testcluster.Context(t), i.path, i.args...)
	cmd.Dir, cmd.Env = i.dir, append(os.Environ(), i.env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(i.stdin), &stdout, &stderr
	if i.stdout != nil {
		cmd.Stdout = i.stdout
	}
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !exit.Exited()) {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return outcome{cmd.String(), cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (b build) run(t testing.TB, command string, args ...string) outcome {
	t.Helper()
	return invocation{path: b.path(command), args: args}.run(t)
}

// want fails the test unless the command exited with code, and said each phrase on
// standard error. It returns the standard output, trimmed.
func (o outcome) want(t testing.TB, code int, phrases ...string) string {
	t.Helper()
	ok := o.code == code
	for _, phrase := range phrases {
		ok = ok && strings.Contains(o.stderr, phrase)
	}
	if !ok {
		t.Fatalf("%s: exit code is %d, want %d and the phrases %q\n%s%s", o.command, o.code, code, phrases, o.stdout, o.stderr)
	}
	return strings.TrimSpace(o.stdout)
}

// prints fails the test unless the command succeeded with this output.
func (o outcome) prints(t testing.TB, want string) {
	t.Helper()
	if got := o.want(t, 0); got != want {
		t.Fatalf("%s printed %q, want %q", o.command, got, want)
	}
}
