package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

// Nothing listens, so exit code 2 also shows that input is checked before any dial.
func TestBadUsage(t *testing.T) {
	u, dir := user{t, closedAddr(t)}, t.TempDir()
	for _, c := range []struct{ args, want string }{
		{"gte k", "Did you mean"},
		{"get", "write durclient get KEY"},
		{"get a b", `unexpected argument "b"`},
		{"get k --nope", "unknown flag"},
		{"get k --raw --json", "exclude each other"},
		{"get " + strings.Repeat("k", kv.MaxKeyBytes+1), "the limit is 4 KiB"},
		{"put k", "write durclient put KEY VALUE"},
		{"put k -x", "put -- before"},
		{"del", "too few arguments"},
		{"incr k five", "decimal integer"},
		{"incr k -1.5", "decimal integer"},
		{"incr k -5 --timeout", "needs an argument"},
		{"get k --timeout 5", "missing unit"},
		{"get k --timeout -5s", "more than zero"},
		{"get k --max-stale -1s", "not be negative"},
		{"get k --addr 7400", "--addr: address"},
		{"get k --addr=", "--addr is empty"},
		{"txn " + filepath.Join(dir, "missing"), "no such file"},
		{"txn " + dir, "is a directory"},
		{"bench --clients 0", "between 1 and"},
		{"bench --keys -1", "between 1 and"},
		{"bench --value-size 1", "at least 16"},
		{"bench --value-size 5MiB", "the limit is 4 MiB"},
		{"bench --value-size big", "not a size"},
		{"bench --update-share 10", "between 0 and 1"},
		{"bench --update-share NaN", "between 0 and 1"},
		{"bench --duration 0s", "more than zero"},
		{"bench --warmup -1s", "not be negative"},
		{"bench --strict --stale", "exclude each other"},
		{"bench --prefix " + strings.Repeat("p", kv.MaxKeyBytes), "with this prefix"},
		{"backup " + dir, "not a regular file"},
		{"backup " + filepath.Join(dir, "missing", "b"), "cannot write"},
		{"backup - --json", "a backup is binary"},
		{"restore b", "--data-dir is required"},
		{"restore b --data-dir " + dir + " --partitions 0", "between 1 and"},
		{"restore " + filepath.Join(dir, "missing") + " --data-dir " + dir, "no such file"},
		{"member", "write member list"},
		{"member evict core1", "unknown command"},
		{"member add core2", "write durclient member add NAME ADDR"},
		{"member add core2 nowhere", "must be HOST:PORT"},
		{"member remove \x1b[2J", "printable text"},
	} {
		u.run(strings.Fields(c.args)...).fails(exitUsage, c.want)
	}
	u.run("get", "").fails(exitUsage, "key is empty")
	u.run("member", "transfer", "").fails(exitUsage, "node name")
	u.pipe(strings.Repeat("v", kv.MaxValueBytes+1), "put", "k", "-").fails(exitUsage, "the limit is 4 MiB")
	u.pipe("put a 1\nput b\n", "txn").fails(exitUsage, "line 2: too few arguments")
	u.run("txn", "\x1b[2J").fails(exitUsage, `\x1b[2J`)
	user{t, "nowhere"}.run("get", "k").fails(exitUsage, "RAMDUR_ADDR: address")
}

func TestVersionAndHelp(t *testing.T) {
	u := user{t, closedAddr(t)}
	u.run("--version").exits(exitDone).mentions(buildinfo.Version())
	u.run("txn", "--help").exits(exitDone).mentions("expect KEY VALUE")
}

func TestNothingListening(t *testing.T) {
	u := user{t, closedAddr(t)}
	for _, args := range []string{"get k", "put k v", "shell", "status", "bench", "verify", "member remove core1", "backup " + filepath.Join(t.TempDir(), "b")} {
		u.run(strings.Fields(args)...).fails(exitFailed, u.addr, "Nothing is listening", "--addr")
	}
	if got := nobodyListensAdvice([]string{defaultAddr}); !strings.Contains(got, "scripts/cluster.sh up") {
		t.Errorf("at the default address: %q", got)
	}
}

func TestSilentServerTimesOut(t *testing.T) {
	l := listen(t)
	u := user{t, l.Addr().String()}
	u.run("put", "k", "v", "--timeout", "100ms").fails(exitFailed, "--timeout")
	u.run("status", "--timeout", "100ms").fails(exitFailed, "--timeout")
	testcluster.Must(t, l.Close())
}

func TestInterruptEndsTheWaitForInput(t *testing.T) {
	never, w := io.Pipe()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		fmt.Fprintln(w, "put a 1")
		cancel()
	}()
	user{t, closedAddr(t)}.runIn(ctx, never, "txn").fails(exitFailed, "interrupted")
	testcluster.Must(t, w.Close())
}

func TestLostReplyIsOutcomeUnknown(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	ctx, cancel := context.WithCancel(t.Context())
	lossy := onRequest(t, c.Addr("core1"), "in doubt", func() bool {
		cancel()
		return false
	})
	u.runIn(ctx, nil, "--addr", lossy, "--direct", "put", "k", "in doubt").fails(exitUnknown, "once or not at all")
}

func TestBrokenOutput(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	full := writerFunc(func([]byte) (int, error) { return 0, errors.New("disk full") })
	// Exit code 3 after the increment would invite a second one.
	for _, c := range []struct {
		verb string
		want int
	}{{"incr", exitUnknown}, {"get", exitFailed}} {
		var stderr strings.Builder
		if code := Run(t.Context(), patient(c.verb, "n"), u.env(nil, full, &stderr)); code != c.want || !strings.Contains(stderr.String(), "disk full") {
			t.Errorf("%s exits %d and says %q, want %d", c.verb, code, stderr.String(), c.want)
		}
	}
}
