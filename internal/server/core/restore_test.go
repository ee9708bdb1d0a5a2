package core_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func (r *rig) backup() ([]byte, admin.BackupSummary) {
	r.t.Helper()
	var file bytes.Buffer
	summary, err := r.Admin().Backup(testcluster.Context(r.t), &file, admin.BackupOptions{Patience: testcluster.Patience})
	must(r.t, err)
	return file.Bytes(), summary
}

func restore(file []byte, dir string) error {
	_, err := core.Restore(bytes.NewReader(file), dir, nil)
	return err
}

func TestBackupUnderLoadBecomesANewCluster(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	old := r.Dial()
	l := startLedger(t, old)
	l.advance(2 * rowsPerAccount)
	acked := l.counts()
	file, summary := r.backup()
	l.finish(r.Cluster)

	dir := t.TempDir()
	must(t, restore(file, filepath.Join(dir, "core1")))
	restored := testcluster.Start(t, local.Config{Dir: dir, Cores: 2, Vnodes: 1})
	db, ctx := restored.Dial(), testcluster.Context(t)
	var commits int64
	for account, count := range readLedger(t, db) {
		if commits += count; count < acked[account] {
			t.Errorf("account %d has %d commits; %d were acknowledged before the backup", account, count, acked[account])
		}
	}
	if commits != int64(summary.Version) {
		t.Errorf("the backup of version %d holds %d commits", summary.Version, commits)
	}
	if _, err := db.Get(ctx, countKey(0), client.After(old.Token())); !errors.Is(err, client.ErrClusterChanged) {
		t.Errorf("a token of the old cluster: error is %v", err)
	}
	must(t, db.Put(ctx, "new", nil))
	restored.Verify()
}

func TestRestoreRefuses(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 0)
	db := r.Dial()
	for i := range 6 { // several blocks
		must(t, db.Put(testcluster.Context(t), fmt.Sprint(i), make([]byte, 100_000)))
	}
	file, _ := r.backup()

	t.Run("a bad file", func(t *testing.T) {
		dir := t.TempDir()
		before := tree(t, dir)
		bad := map[string][]byte{"with a byte more": append(slices.Clip(file), 0)}
		for _, at := range []int{0, 30, r.rng.IntN(len(file)), r.rng.IntN(len(file)), len(file) - 8, len(file) - 1} {
			damaged := bytes.Clone(file)
			damaged[at] ^= 1
			bad[fmt.Sprint("damaged at byte ", at)], bad[fmt.Sprint("cut at byte ", at)] = damaged, file[:at]
		}
		for name, content := range bad {
			if err := restore(content, dir); !errors.Is(err, checkpoint.ErrBadBackup) {
				t.Errorf("%s: error is %v", name, err)
			}
			wantUnchanged(t, dir, before)
		}
		must(t, restore(file, dir))
	})
	for name, fill := range map[string]func(dir string) error{
		"a core's directory": func(dir string) error { return restore(file, dir) },
		"other files":        func(dir string) error { return os.WriteFile(filepath.Join(dir, "notes.txt"), []byte("mine"), 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			must(t, fill(dir))
			before := tree(t, dir)
			if err := restore(file, dir); !errors.Is(err, disk.ErrNotEmpty) {
				t.Errorf("error is %v", err)
			}
			wantUnchanged(t, dir, before)
		})
	}
}

func TestARestoredClusterNeverReusesAVersion(t *testing.T) {
	t.Parallel()
	r, ctx := startRig(t, 1, 0), testcluster.Context(t)
	put := func(db *client.DB) uint64 {
		tx, err := db.Begin(ctx)
		must(t, err)
		must(t, errors.Join(tx.Put("k", nil), tx.Commit()))
		return tx.Version()
	}
	db := r.Dial()
	issued := []uint64{put(db)}
	file, _ := r.backup()
	issued = append(issued, put(db), put(db))
	for range 2 { // the same backup each time
		dir := t.TempDir()
		must(t, restore(file, filepath.Join(dir, "core1")))
		db := testcluster.Start(t, local.Config{Dir: dir, Cores: 1}).Dial()
		versions := []uint64{put(db), put(db), put(db), put(db)}
		if versions[0] <= slices.Max(issued) {
			t.Fatalf("version %d comes after %v", versions[0], issued)
		}
		for _, old := range issued {
			for change, err := range db.WatchFrom(ctx, client.Range{}, old) {
				if !errors.Is(err, client.ErrTooOld) {
					t.Fatalf("a watch from version %d of another cluster gave %+v, %v", old, change, err)
				}
			}
		}
		issued = append(issued, versions...)
	}
}
