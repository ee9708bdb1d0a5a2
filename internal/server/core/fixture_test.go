package core_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// The files under testdata/format-N were written by a release, and are never written again.
var newFixture = flag.String("new-fixture", "", "write a data directory and a backup to this new directory")

var farDeadline = time.Date(2120, 1, 1, 0, 0, 0, 0, time.UTC)

// fixtureKeys is what every fixture holds. The keys that start with "late" are only in the
// directory's log, after its last checkpoint.
var fixtureKeys = map[string]string{
	"plain": "text", "empty": "", "\x00binary\xff": "\x00\x01", "rewritten": "second", "expires": "one day",
	"large": strings.Repeat("in a blob file ", 100), "late/counter": "3", "late/relaxed": "text", "late/scan": "1",
}

func writeFixture(t *testing.T, dir string) {
	r, ctx := testcluster.Start(t, local.Config{Cores: 1}), testcluster.Context(t)
	db := r.Dial()
	for _, key := range []string{"rewritten", "deleted", "late/deleted"} {
		must(t, db.Put(ctx, key, []byte("first")))
	}
	for key, value := range fixtureKeys {
		if !strings.HasPrefix(key, "late") {
			must(t, db.Put(ctx, key, []byte(value)))
		}
	}
	must(t, db.Put(ctx, "expires", []byte("one day"), client.Deadline(farDeadline)))
	must(t, db.Delete(ctx, "deleted"))
	must(t, r.Stop("core1"))
	must(t, r.Start(ctx, "core1"))
	for range 3 {
		_, err := db.Increment(ctx, "late/counter", 1)
		must(t, err)
	}
	must(t, db.Update(ctx, func(tx *client.Tx) error {
		value, err := tx.GetRelaxed("plain", client.Within(time.Second))
		for row, scanErr := range tx.Scan(client.Prefix("late/d")) {
			err = errors.Join(err, scanErr, tx.Delete(row.Key), tx.Put("late/scan", []byte("1")))
		}
		return errors.Join(err, tx.Put("late/relaxed", value))
	}))
	var file bytes.Buffer
	_, err := r.Admin().Backup(ctx, &file, admin.BackupOptions{Patience: testcluster.Patience})
	must(t, err)
	must(t, r.Kill("core1"))
	must(t, os.CopyFS(filepath.Join(dir, "core1"), os.DirFS(r.DataDir("core1"))))
	must(t, os.WriteFile(filepath.Join(dir, "backup"), file.Bytes(), 0o644))
}

func TestFixturesOpen(t *testing.T) {
	if *newFixture != "" {
		writeFixture(t, *newFixture)
	}
	t.Parallel()
	for _, format := range []int{1} {
		fixture := fmt.Sprint("testdata/format-", format)
		for what, unpack := range map[string]func(dir string) error{
			"data directory": func(dir string) error { return os.CopyFS(dir, os.DirFS(filepath.Join(fixture, "core1"))) },
			"backup": func(dir string) error {
				file, err := os.ReadFile(filepath.Join(fixture, "backup"))
				return errors.Join(err, restore(file, dir))
			},
		} {
			t.Run(fmt.Sprint(what, " of format ", format), func(t *testing.T) {
				dir := t.TempDir()
				must(t, unpack(filepath.Join(dir, "core1")))
				checkFixture(t, testcluster.Start(t, local.Config{Dir: dir, Cores: 1, Vnodes: 1}), what == "backup")
			})
		}
	}
}

func checkFixture(t *testing.T, c *testcluster.Cluster, restored bool) {
	db, ctx, got := c.Dial(), testcluster.Context(t), map[string]string{}
	must(t, db.View(ctx, func(tx *client.Tx) error {
		for row, err := range tx.Scan(client.Range{}) {
			if got[row.Key] = string(row.Value); err != nil || row.Deadline.Equal(farDeadline) != (row.Key == "expires") {
				return fmt.Errorf("%q expires at %v: %w", row.Key, row.Deadline, err)
			}
		}
		if !maps.Equal(got, fixtureKeys) || tx.Version() < 15 || tx.Version() > 15 != restored {
			return fmt.Errorf("version %d holds %q", tx.Version(), got)
		}
		return nil
	}, client.Strict()))
	if sum, err := db.Increment(ctx, "late/counter", 1); sum != 4 {
		t.Errorf("an increment gives %d, %v", sum, err)
	}
	c.Verify()
}
