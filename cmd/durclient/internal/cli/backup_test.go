package cli

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func readFile(t *testing.T, name string) []byte {
	t.Helper()
	content, err := os.ReadFile(name)
	testcluster.Must(t, err)
	return content
}

func wantFiles(t *testing.T, dir string, want int) {
	t.Helper()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != want {
		t.Fatalf("%s holds %v (%v), want %d files", dir, entries, err, want)
	}
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	dir := t.TempDir()
	file := filepath.Join(dir, "nightly backup")
	u.run("backup", file).exits(exitDone, "backing up").mentions("0 keys")
	u.pipe(`put a 1`+"\n"+`put "\xff\x00" "\xfe"`, "txn").prints("")
	u.run("backup", file, "--json").exits(exitDone).mentions(`"version":1,"keys":2`)
	wantFiles(t, dir, 1)

	dataDir := filepath.Join(dir, "new cluster", "core1")
	restore := []string{"restore", file, "--data-dir", dataDir, "--partitions", "8", "--history", "1m", "--window", "1MiB"}
	u.run(restore...).exits(exitDone, "restoring", "coreserver --data-dir '"+dataDir+"'", "vnode --join").mentions("restored version 1")
	u.run(restore...).fails(exitUsage, "not empty")
	u.run("restore", file, "--data-dir", dir).fails(exitUsage, "not empty")

	restored := user{t, testcluster.Start(t, local.Config{Dir: filepath.Dir(dataDir), Cores: 1}).Addr("core1")}
	restored.pipe(`get a`+"\n"+`get "\xff\x00"`, "txn").prints("1\n" + `"\xfe"` + "\n")
	restored.run("status", "--json").mentions(fmt.Sprintf(`"partitions":8,"history_seconds":60,"window_bytes":%d`, units.MiB))

	ranged := filepath.Join(t.TempDir(), "core1")
	u.run("restore", file, "--data-dir", ranged, "--split", "m", "--partitions", "8").fails(exitUsage, "not both")
	u.run("restore", file, "--data-dir", ranged, "--split", "m", "--split", "b").exits(exitDone, "restoring")
	user{t, testcluster.Start(t, local.Config{Dir: filepath.Dir(ranged), Cores: 1}).Addr("core1")}.run("status", "--json").mentions(`"partitions":3,`)

	good := readFile(t, file)
	flipped := bytes.Clone(good)
	flipped[len(flipped)-16] ^= 1
	for want, content := range map[string][]byte{"cut short": good[:len(good)-1], "damaged": flipped, "does not start like": []byte("key,value\n")} {
		empty := t.TempDir()
		u.pipe(string(content), "restore", "-", "--data-dir", empty).fails(exitUsage, want)
		wantFiles(t, empty, 0)
	}
}

func TestBackupReplacesNothingButABackup(t *testing.T) {
	file := filepath.Join(t.TempDir(), "notes")
	testcluster.Must(t, os.WriteFile(file, []byte("mine"), 0o600))
	user{t, closedAddr(t)}.run("backup", file).fails(exitUsage, "is not a backup")
	if got := readFile(t, file); string(got) != "mine" {
		t.Fatalf("the file now holds %q", got)
	}
}

// hinder relays to target, and calls act whenever a connection's replies are past
// 100 KiB. An error from act breaks the connection.
func hinder(t *testing.T, target string, act func() error) string {
	return relay(t, target, func(node, client io.Writer) (requests, replies io.Writer) {
		sent := 0
		return node, writerFunc(func(p []byte) (int, error) {
			if sent += len(p); sent > 100*units.KiB {
				if err := act(); err != nil {
					return 0, err
				}
			}
			return client.Write(p)
		})
	})
}

func TestBackupCutShortKeepsTheEarlierOne(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	dir := t.TempDir()
	file := filepath.Join(dir, "b")
	u.run("backup", file).exits(exitDone)
	earlier := readFile(t, file)
	u.pipe(strings.Repeat("v", units.MiB), "put", "big", "-").prints("")

	broken := hinder(t, c.Addr("core1"), func() error { return io.ErrClosedPipe })
	u.run("backup", file, "--direct", "--addr", broken).fails(exitFailed, "broke off")
	u.run("backup", filepath.Join(dir, "other"), "--direct", "--addr", broken).fails(exitFailed, "broke off")
	if wantFiles(t, dir, 1); !bytes.Equal(readFile(t, file), earlier) {
		t.Fatal("the earlier backup has changed")
	}
}

func TestBackupOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 0)
	u.pipe(strings.Repeat("v", units.MiB), "put", "big", "-").prints("")
	const timeout = time.Second
	var resume time.Time
	slow := hinder(t, c.Addr("core1"), func() error {
		if resume.IsZero() {
			resume = time.Now().Add(2 * timeout)
		}
		time.Sleep(time.Until(resume))
		return nil
	})
	u.run("backup", "-", "--direct", "--addr", slow, "--timeout", timeout.String()).exits(exitDone, "backed up 1 keys")
}
