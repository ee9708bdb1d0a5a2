package core_test

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// tree returns the contents of everything under dir.
func tree(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var content []byte
		if err == nil && !entry.IsDir() {
			content, err = os.ReadFile(path)
		}
		files[path] = string(content)
		return err
	}))
	return files
}

func wantUnchanged(t *testing.T, dir string, before map[string]string) {
	t.Helper()
	if after := tree(t, dir); !maps.Equal(before, after) {
		t.Errorf("the directory has changed, or a file in it:\nbefore %q\nafter  %q", slices.Sorted(maps.Keys(before)), slices.Sorted(maps.Keys(after)))
	}
}

// crashedDirectory returns the directory of a lone core that was killed with commits
// in a checkpoint, and in the older and the newest files of its log.
func crashedDirectory(t *testing.T, format cluster.Format) (string, *ledger) {
	c := testcluster.Start(t, local.Config{Cores: 1, Core: func(cfg *core.Config) { cfg.Format = format }})
	l := startLedger(t, c.Dial())
	for _, end := range []func(string) error{c.Stop, c.Kill} {
		l.advance(20)
		must(t, end("core1"))
		must(t, c.Start(testcluster.Context(t), "core1"))
	}
	l.advance(5)
	l.stop()
	must(t, c.Kill("core1"))
	return c.DataDir("core1"), l
}

// harm changes a file, or a directory.
type harm func(path string) error

func rewrite(change func(content []byte) []byte) harm {
	return func(path string) error {
		content, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, change(content), 0o600)
	}
}

var (
	flip = rewrite(func(content []byte) []byte {
		content[len(content)/3] ^= 4
		return content
	})
	halve = rewrite(func(content []byte) []byte { return content[:len(content)/2] })
)

func clip(path string) error { return os.Truncate(path, 0) }

func empty(dir string) error { return errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)) }

type nearlyFull struct{ vfs.FS }

func (nearlyFull) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: units.MiB}, nil
}

// damage is a harm to the last file that matches a pattern.
type damage struct {
	name, pattern string
	how           harm
}

var logDamages = map[cluster.Format][]damage{
	cluster.Format1: {
		{"damaged table of the log", "log/*.sst", flip},
		{"missing table of the log", "log/*.sst", os.Remove},
		{"damaged write-ahead file", "log/*.log", flip},
		{"missing write-ahead file", "log/*.log", os.Remove},
		{"short write-ahead file", "log/*.log", halve},
		{"emptied write-ahead file", "log/*.log", clip},
		{"damaged manifest of the log", "log/MANIFEST-*", flip},
		{"emptied manifest of the log", "log/MANIFEST-*", clip},
	},
	cluster.Format2: {
		{"damaged journal", "log/*.journal", flip},
		{"missing journal", "log/*.journal", os.Remove},
		{"short journal", "log/*.journal", rewrite(func(content []byte) []byte { return content[:len(content)/3] })},
		{"emptied journal", "log/*.journal", clip},
	},
}

func TestUnusableDirectoryIsRefusedAsItWasFound(t *testing.T) {
	t.Parallel()
	t.Run("format 1", func(t *testing.T) { testRefusals(t, cluster.Format1, "log/*.sst", "log/*.log") })
	t.Run("format 2", func(t *testing.T) { testRefusals(t, cluster.Format2, "log/*.journal") })
}

func testRefusals(t *testing.T, format cluster.Format, logFiles ...string) {
	original, l := crashedDirectory(t, format)
	// harmed returns a copy in which the last file that matches has been harmed.
	harmed := func(t *testing.T, pattern string, how harm) core.Config {
		dir := filepath.Join(t.TempDir(), "core1")
		must(t, os.CopyFS(dir, os.DirFS(original)))
		paths, err := filepath.Glob(filepath.Join(dir, pattern))
		if err != nil || len(paths) == 0 {
			t.Fatalf("nothing matches %s: %v", pattern, err)
		}
		must(t, how(slices.Max(paths)))
		return core.Config{DataDir: dir, Listen: "127.0.0.1:0"}
	}
	// attempt returns a refusal that changed nothing, or nil if nothing was lost.
	attempt := func(t *testing.T, cfg core.Config) error {
		before := tree(t, cfg.DataDir)
		c, err := core.Start(testcluster.Context(t), cfg)
		if err != nil {
			wantUnchanged(t, cfg.DataDir, before)
			return err
		}
		defer func() { must(t, c.Kill()) }()
		db, err := client.Dial(testcluster.Context(t), []string{c.Addr()}, client.WithRetryTimeout(testcluster.Patience))
		must(t, err)
		defer db.Close()
		if found := readLedger(t, db); found != l.counts() {
			t.Fatalf("it started with the counts %v, not %v", found, l.counts())
		}
		return nil
	}
	spare := func(string) error { return nil }

	t.Run("intact", func(t *testing.T) { must(t, attempt(t, harmed(t, "", spare))) })
	for _, c := range append([]damage{
		{"damaged table", "data/*.sst", flip},
		{"short table", "data/*.sst", halve},
		{"missing table", "data/*.sst", os.Remove},
		{"damaged blob file", "data/*.blob", flip},
		{"short blob file", "data/*.blob", halve},
		{"missing blob file", "data/*.blob", os.Remove},
		{"missing manifest", "data/MANIFEST-*", os.Remove},
		{"emptied table", "data/*.sst", clip},
		{"emptied blob file", "data/*.blob", clip},
		{"damaged manifest", "data/MANIFEST-*", flip},
		{"emptied manifest", "data/MANIFEST-*", clip},
		{"missing database", "data", os.RemoveAll},
		{"emptied database", "data", empty},
		{"missing log", "log", os.RemoveAll},
		{"emptied log", "log", empty},
		{"damaged identity", "IDENTITY", flip},
		{"short identity", "IDENTITY", halve},
	}, logDamages[format]...) {
		t.Run(c.name, func(t *testing.T) {
			cfg := harmed(t, c.pattern, c.how)
			wantError(t, attempt(t, cfg), disk.ErrCorrupt.Error(), cfg.DataDir, "durclient member remove", "restore a backup")
		})
	}
	// What the end of a manifest says may be made up for by the log.
	for _, store := range map[cluster.Format][]string{cluster.Format1: {"data", "log"}, cluster.Format2: {"data"}}[format] {
		t.Run("short manifest in "+store, func(t *testing.T) {
			if err := attempt(t, harmed(t, store+"/MANIFEST-*", halve)); err != nil && !errors.Is(err, disk.ErrCorrupt) {
				t.Fatal(err)
			}
		})
	}
	for _, pattern := range append(logFiles, "IDENTITY", "data", "data/*.sst", "data/*.blob", "data/MANIFEST-*", "data/OPTIONS-*", "log") {
		for cause, advice := range map[syscall.Errno]string{syscall.EACCES: "chown", syscall.EMFILE: "ulimit -n"} {
			t.Run(pattern+" with "+cause.Error(), func(t *testing.T) {
				var denied string
				cfg := harmed(t, pattern, func(path string) error {
					denied = path
					return nil
				})
				cfg.FS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
					if op.Path == denied && op.Kind != errorfs.OpStat {
						return &fs.PathError{Op: "open", Path: denied, Err: cause}
					}
					return nil
				}))
				err := attempt(t, cfg)
				wantError(t, err, denied, cause.Error(), advice)
				if !errors.Is(err, cause) || strings.Contains(err.Error(), disk.ErrCorrupt.Error()) || strings.Contains(err.Error(), "the disk") {
					t.Errorf("the wrong cause: %v", err)
				}
			})
		}
	}
	t.Run("newer storage format", func(t *testing.T) {
		upgrade := func(path string) error { return os.Rename(path, strings.TrimSuffix(path, filepath.Ext(path))+".099") }
		err := attempt(t, harmed(t, "data/marker.format-version.*", upgrade))
		if wantError(t, err, "storage format 99", "upgrade this node"); errors.Is(err, disk.ErrCorrupt) {
			t.Error(err)
		}
	})
	t.Run("missing identity", func(t *testing.T) {
		wantError(t, attempt(t, harmed(t, "IDENTITY", os.Remove)), "has no IDENTITY file")
	})
	t.Run("newer format", func(t *testing.T) {
		newer := rewrite(func(content []byte) []byte { return bytes.Replace(content, []byte("format "), []byte("format 9"), 1) })
		wantError(t, attempt(t, harmed(t, "IDENTITY", newer)), "has format 9", "this release reads up to")
	})
	t.Run("another cluster", func(t *testing.T) {
		cfg := harmed(t, "", spare)
		cfg.Join = startRig(t, 1, 0).Addrs()
		wantError(t, attempt(t, cfg), "belongs to cluster", "check --data-dir and --join")
	})
	t.Run("nearly full", func(t *testing.T) {
		cfg := harmed(t, "", spare)
		cfg.FS = nearlyFull{vfs.Default}
		wantError(t, attempt(t, cfg), "no space left", "MiB free", "free some space")
	})
	t.Run("other files", func(t *testing.T) {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, "notes.txt"), []byte("mine"), 0o600))
		wantError(t, attempt(t, core.Config{DataDir: dir, Listen: "127.0.0.1:0"}), "notes.txt", "give an empty one")
	})
}
