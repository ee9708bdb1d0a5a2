package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestTxn(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	file := filepath.Join(t.TempDir(), "open accounts")
	testcluster.Must(t, os.WriteFile(file, []byte("absent alice\r\nput alice 100 # a gift\r\nget alice\r\nget bob\r\n"), 0o600))
	u.run("txn", file).prints("100\n(not found)\n")
	u.pipe("expect alice 100\nincr alice -10\nincr bob 10\n", "txn").prints("90\n10\n")
	u.pipe("get bob\nget carol", "txn", "-", "--json").
		prints(`{"version":2,"results":[{"key":"bob","value":"10","found":true},{"key":"carol","found":false}]}` + "\n")
	u.pipe("# nothing\n", "txn").prints("")

	const before = "get alice\nput alice 0\n"
	u.pipe(before+"expect bob 11", "txn").fails(exitNo, "line 3", `holds "10", not "11"`)
	u.pipe(before+`expect carol ""`, "txn").fails(exitNo, "line 3", "does not exist")
	u.pipe(before+"absent bob", "txn").fails(exitNo, "line 3", "exists")
	u.pipe(before+"put s text\nincr s", "txn").fails(exitUsage, "line 4", "not a 64-bit")
	u.pipe(before+"frob", "txn").fails(exitUsage, "line 3")
	large := before
	for i := range kv.MaxTxnBytes / kv.MaxValueBytes {
		large += fmt.Sprintf("put k%d %s\n", i, strings.Repeat("v", kv.MaxValueBytes))
	}
	u.pipe(large, "txn").fails(exitUsage, "line 6", "the limit is 16 MiB")
	u.run("get", "alice").prints("90\n")
}

// rival returns an address through which the first commit of the text "mine" finds
// that n has just become 10.
func rival(t *testing.T, c *testcluster.Cluster) string {
	db := c.Dial()
	return onRequest(t, c.Addr("core1"), "mine", func() bool {
		if err := db.Put(t.Context(), "n", []byte("10")); err != nil {
			t.Error(err)
		}
		return true
	})
}

func TestTxnPrintsOnlyTheAttemptThatCommitted(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	u.pipe("get n\nincr n\nput owner mine\n", "txn", "--direct", "--addr", rival(t, c)).prints("10\n11\n")
}

func TestPipedShell(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	u.pipe("put a 1\nbegin\nincr a\nrollback\nget a\nBEGIN\nincr a 5\nput b 'x y'\ncommit\nget b\nget c\nexit\nput a 0\n", "shell").
		prints("2\n1\n6\nx y\n(not found)\n")
	u.pipe("begin\nput a 0\n", "shell").fails(exitFailed, "not committed")
	u.pipe("begin\nput a 0\nexit\n", "shell").fails(exitFailed, "not committed")
	u.pipe("begin\nexpect a 7\nput a 0\ncommit\n", "shell").fails(exitNo, "line 2")
	u.pipe("put c 1\nput c\nput a 0\n", "shell").fails(exitUsage, "line 2", "stays committed")
	u.pipe("commit\n", "shell").fails(exitUsage, "no transaction")
	u.pipe("begin\nbegin\n", "shell").fails(exitUsage, "already open")
	u.pipe("begin now\n", "shell").fails(exitUsage, "no arguments")
	u.pipe("begin\nabsent n\nput a mine\ncommit\n", "shell", "--direct", "--addr", rival(t, c)).fails(exitFailed, "line 4", "conflicts", "run it again")
	u.run("get", "a").prints("6\n")
}

func TestFailedTransactionRefusesTheRestOfItsBlock(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	var shown strings.Builder
	s := &shell{app: &app{env: u.env(nil, &shown, &shown), out: &output{w: &shown}, timeout: testcluster.Patience}, db: c.Dial()}
	for _, step := range []struct {
		line   string
		ok     bool
		prompt string
	}{
		{"begin", true, "ramdur(txn)> "},
		{"put a 1", true, "ramdur(txn)> "},
		{"expect b 1", false, "ramdur(failed)> "},
		{"put b 2", false, "ramdur(failed)> "},
		{"commit", false, "ramdur> "},
		{"absent a", true, "ramdur> "},
		{"absent b", true, "ramdur> "},
	} {
		if err := s.run(t.Context(), step.line); (err == nil) != step.ok || s.prompt() != step.prompt {
			t.Fatalf("%s: %v, and then the prompt is %q", step.line, err, s.prompt())
		}
	}
}

func TestCompletion(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	load := "put user/ann 1\nput user/bob 1\nput 'user/c d' 1\nput many/z 1\n"
	for i := range maxCompletions {
		load += fmt.Sprintf("put many/a%d 1\n", i)
	}
	u.pipe(load, "txn").prints("")
	s := &shell{db: c.Dial()}
	for line, want := range map[string][]string{
		"ex":           {"exit", "expect ", "expire "},
		"get us":       {"get user/ann", "get user/bob"},
		"del x user/b": {"del x user/bob"},
		"put k us":     nil,
		"begin us":     nil,
	} {
		if got := s.complete(t.Context(), line); !slices.Equal(got, want) {
			t.Errorf("%q completes to %q, want %q", line, got, want)
		}
	}
	if got := s.complete(t.Context(), "get m"); !slices.Contains(got, "get many/z") {
		t.Errorf("without the last key, many/a would be taken for the only way on: %q", got)
	}
}
