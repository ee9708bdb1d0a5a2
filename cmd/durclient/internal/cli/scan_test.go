package cli

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestScan(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	u.pipe(`put a 0`+"\nput p/1 one\nput p/2 ''\n"+`put "p/3\t" "\xff\n"`+"\nput q 9", "txn").prints("")
	for args, want := range map[string]string{
		"p/":                               "p/1\tone\np/2\t\"\"\n" + `"p/3\t"` + "\t" + `"\xff\n"` + "\n",
		"--keys-only --limit 2":            "a\np/1\n",
		"--reverse --limit 1":              "q\t9\n",
		"p/ --start a --end p/2":           "p/1\tone\n",
		"p/ --end z --reverse --keys-only": `"p/3\t"` + "\np/2\np/1\n",
		"--start p/4":                      "q\t9\n",
		"none":                             "",
		"p/ --start p/2 --json":            `{"key":"p/2","value":""}` + "\n" + `{"key":"p/3\t","value_base64":"/wo="}` + "\n",
		"q --json --keys-only":             `{"key":"q"}` + "\n",
	} {
		if got := u.run(strings.Fields("scan "+args)...).exits(exitDone, " at version 1\n"); got.stdout != want {
			t.Errorf("scan %s prints %q, want %q", args, got.stdout, want)
		}
	}
	u.run("scan", "q", "--show-version").prints("q\t9\n1\n")
	u.run("scan", "none", "--show-version", "--json").prints(`{"version":1,"keys":0}` + "\n")
	u.run("scan", "p/", "--start", "q").fails(exitUsage, "no key can be in that range")
	u.run("scan", "--limit", "0").fails(exitUsage, "at least 1")
	u.run("scan", strings.Repeat("k", 5000)).fails(exitUsage, "the limit is 4 KiB")

	u.pipe("put p/0 mine\ndel p/1\nscan p/ 2", "txn").prints("p/0\tmine\np/2\t\"\"\n")
	u.pipe("scan q", "shell", "--json").prints(`{"version":2,"results":[{"key":"q","value":"9","found":true}]}` + "\n")
}

// numberedRows is a CSV file of keys that start with prefix.
func numberedRows(prefix string, count int) string {
	var file strings.Builder
	file.WriteString("key,value\n")
	for i := range count {
		fmt.Fprintf(&file, "%s%06d,%d\n", prefix, i, i)
	}
	return file.String()
}

func TestDelPrefix(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.pipe(numberedRows("p/", deleteBatchKeys+1)+"p,1\np0,1\nq/1,1\nq/2,1\nr/1,1\ns/1,1\n--prefix,1\n", "import", "-").exits(exitDone)
	u.run("del", "--prefix", "").fails(exitUsage, "--all")
	u.run("del", "--prefix", "p/", "--all").fails(exitUsage, "every key")
	u.run("del", "--prefix", "p/", "q").fails(exitUsage, "only one")
	u.run("del", "--atomic", "p").fails(exitUsage, "--atomic goes with")
	u.pipe("del --prefix ''", "txn").fails(exitUsage, "--all")

	u.run("del", "--prefix", "p/").exits(exitDone).mentions("deleted 10001 keys in 2 transactions, not atomically\n")
	u.run("del", "--prefix", "p/").prints("deleted 0 keys\n")
	u.run("del", "--prefix", "q/", "--atomic", "--json").exits(exitDone).mentions(`{"deleted":2,"transactions":1,"atomic":true,"version":`)
	u.pipe("put r/2 1\ndel --prefix r/\nput r/3 1", "txn").prints("")
	u.run("del", "--", "--prefix", "s/").prints("")
	if got := u.run("scan", "--keys-only").stdout; got != "p\np0\nr/3\ns/1\n" {
		t.Errorf("what is left is %q", got)
	}
	u.run("del", "--all").prints("deleted 4 keys\n")
}

func TestAtomicDelPrefixThatDoesNotFitDeletesNothing(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.pipe(numberedRows(strings.Repeat("k", 4000), 4200), "import", "-").exits(exitDone)
	u.run("del", "--all", "--atomic").fails(exitUsage, "none was deleted", "the limit is 16 MiB")
	u.run("del", "--all").exits(exitDone).mentions("deleted 4200 keys")
}

func TestInterruptedDelPrefixSaysHowFar(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.pipe(numberedRows("p/", deleteBatchKeys+1), "import", "-").exits(exitDone)
	u.interruptedAt("deleting", "", "del", "--prefix", "p/").fails(exitUnknown, "at least 10000 keys", "again")
	u.run("del", "--prefix", "p/").prints("deleted 1 key\n")
}

// reacting runs durclient, and calls act when it first says text on standard error.
func (u user) reacting(text string, act func(interrupt func()), stdin string, args ...string) result {
	ctx, interrupt := context.WithCancel(testcluster.Context(u.t))
	defer interrupt()
	var stdout, stderr strings.Builder
	tapped := writerFunc(func(p []byte) (int, error) {
		if strings.Contains(string(p), text) && !strings.Contains(stderr.String(), text) {
			act(interrupt)
		}
		return stderr.Write(p)
	})
	code := Run(ctx, patient(args...), u.env(strings.NewReader(stdin), &stdout, tapped))
	return result{u.t, args, code, stdout.String(), stderr.String()}
}

func (u user) interruptedAt(text, stdin string, args ...string) result {
	return u.reacting(text, func(interrupt func()) { interrupt() }, stdin, args...)
}

func TestWatch(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	u.run("put", "p/old", "1").prints("")
	version := strings.TrimSpace(u.run("scan", "none", "--show-version").stdout)
	u.pipe("put p/a 'x y'\ndel p/old\nput q 1", "txn").prints("")
	u.run("put", "q", "2").prints("")
	u.run("put", "p/ab", "", "--ttl", "1ms").prints("")

	want := "2\tput\tp/a\tx y\n2\tdel\tp/old\n4\tput\tp/ab\t\"\"\n5\tdel\tp/ab\n"
	if got := u.run("watch", "p/", "--from", version, "--count", "3").exits(exitDone, "from version 1"); got.stdout != want {
		t.Errorf("watch prints %q, want %q", got.stdout, want)
	}
	u.run("watch", "p/", "--from", "1", "--count", "2", "--json").exits(exitDone).mentions(
		`{"version":2,"writes":[{"key":"p/a","value":"x y"},{"key":"p/old","deleted":true}]}`+"\n", `{"key":"p/ab","value":"","expires_at":"2`)

	live := u.reacting("watching", func(func()) {
		u.run("put", "p/ab", "other").prints("")
		u.run("put", "p/a", "new").prints("")
	}, "", "watch", "--key", "p/a", "--count", "1")
	if live.exits(exitDone); live.stdout != "7\tput\tp/a\tnew\n" {
		t.Errorf("watch --key prints %q", live.stdout)
	}
	u.interruptedAt("watching", "", "watch").exits(exitDone, "go on with --from 7")
	u.run("watch", "--from", "99").fails(exitUsage, "the newest version is 7")
	u.run("watch", "p/", "--key", "k").fails(exitUsage, "exclude each other")

	var stderr strings.Builder
	closed := writerFunc(func([]byte) (int, error) { return 0, io.ErrClosedPipe })
	code := Run(testcluster.Context(t), patient("watch", "--from", "1"), u.env(nil, closed, &stderr))
	result{t: t, code: code, stderr: stderr.String()}.exits(exitFailed, "cannot print the changes after version 1")
}

func TestWatchOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.reacting("watching", func(func()) { u.run("put", "k", "v", "--ttl", "5s").prints("") }, "", "watch", "--count", "2", "--timeout", "4s").
		exits(exitDone).mentions("2\tdel\tk\n")
}

func TestWatchReportsALostCluster(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	u.reacting("watching", func(func()) { testcluster.Must(t, c.Kill("core1")) }, "", "watch", "--timeout", "4s").fails(exitFailed, "go on with --from 0")
}

func TestExpiryCommands(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	left := func(most time.Duration) {
		t.Helper()
		got, err := time.ParseDuration(strings.TrimSpace(u.run("ttl", "k").exits(exitDone).stdout))
		if err != nil || got > most || got < most-time.Hour {
			t.Fatalf("ttl is %v, error %v; want just under %v", got, err, most)
		}
	}
	for _, args := range []string{"ttl k", "expire k 1h", "persist k"} {
		u.run(strings.Fields(args)...).fails(exitNo, `key not found: "k"`)
	}
	for _, ttl := range []string{"0", "-5s", "soon", ""} {
		u.run("put", "k", "1", "--ttl", ttl).fails(exitUsage, "TTL")
		u.run("expire", "k", ttl).fails(exitUsage, "TTL")
	}
	u.run("put", "k", "1", "--ttl", "2d").prints("")
	u.run("incr", "k").prints("2\n")
	left(48 * time.Hour)
	u.run("expire", "k", "7200").prints("")
	left(2 * time.Hour)
	if got := decode[struct {
		TTL int64 `json:"ttl_ms"`
	}](u.run("ttl", "k", "--json")); got.TTL < 3600_000 || got.TTL > 7200_000 {
		t.Errorf("ttl_ms is %d", got.TTL)
	}
	u.run("persist", "k", "--json").prints(`{"version":4,"results":[]}` + "\n")
	u.run("ttl", "k").prints("never\n")
	u.run("ttl", "k", "--json").prints(`{"key":"k","found":true,"expires":false,"version":4}` + "\n")
	u.run("get", "k").prints("2\n")

	u.pipe("put k 3 --ttl 5h\nttl none\n", "txn").prints("(not found)\n")
	left(5 * time.Hour)
	u.pipe("persist k\nexpire none 1h", "txn").fails(exitNo, "line 2")
	u.pipe("put k 3 5h", "txn").fails(exitUsage, "too many arguments")
	left(5 * time.Hour)
	u.pipe("begin\npersist k\nttl k\nexpire k 1ms\ncommit", "shell").prints("never\n")
	testcluster.Eventually(t, func() error {
		if got := u.run("get", "k"); got.code != exitNo {
			return fmt.Errorf("get exits %d", got.code)
		}
		return nil
	})
}
