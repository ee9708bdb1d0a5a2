package broadcast

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const damagedLast = 7

// harms change the last entry that a file has.
var harms = map[string]func(path string, content []byte) error{
	"changed": func(path string, content []byte) error {
		content[bytes.LastIndex(content, []byte("xxxx"))] ^= 1
		return os.WriteFile(path, content, 0o600)
	},
	"cut short": func(path string, content []byte) error {
		return os.Truncate(path, int64(bytes.LastIndex(content, []byte("xxxx"))))
	},
	"emptied": func(path string, _ []byte) error { return os.Truncate(path, 0) },
	"removed": func(path string, _ []byte) error { return os.Remove(path) },
}

// withEachHarm runs a test on an open log, with a function that harms the last of its files
// that matches its format's pattern. In format 1 the first entries are in a blob file.
func withEachHarm(t *testing.T, patterns map[cluster.Format]string, test func(t *testing.T, l *Log, harm func())) {
	for format, pattern := range patterns {
		for how, harm := range harms {
			t.Run(fmt.Sprint("format ", format, "/", how), func(t *testing.T) {
				dir := &disk.Dir{FS: disk.NewGuard(nil), Path: t.TempDir(), Identity: disk.Identity{Format: format}}
				l, err := OpenLog(dir, disk.Create, 1, 1, quiet)
				must(t, err)
				for index := uint64(2); index <= damagedLast; index++ {
					must(t, l.save([]*pb.Message{appendRequest(2, 1, 1, newEntry(index, 2, bytes.Repeat([]byte("x"), 2000)))}))
					if index == 4 && format == cluster.Format1 {
						must(t, pebbleOf(l).Flush())
					}
				}
				test(t, l, func() {
					paths, err := filepath.Glob(filepath.Join(l.path, pattern))
					must(t, err)
					content, err := os.ReadFile(slices.Max(paths))
					must(t, errors.Join(err, harm(slices.Max(paths), content)))
				})
			})
		}
	}
}

func TestLostEndOfTheLogIsRefused(t *testing.T) {
	withEachHarm(t, map[cluster.Format]string{cluster.Format1: "*.log", cluster.Format2: "*.journal"}, func(t *testing.T, l *Log, harm func()) {
		must(t, l.Close())
		harm()
		if _, err := OpenLog(l.dir, disk.Inspect, 1, 1, quiet); !errors.Is(err, disk.ErrCorrupt) {
			t.Fatalf("error is %v", err)
		}
	})
}

func TestDamageMetByAReadOfTheLogStopsTheCore(t *testing.T) {
	withEachHarm(t, map[cluster.Format]string{cluster.Format1: "*.blob", cluster.Format2: "*.journal"}, func(t *testing.T, l *Log, harm func()) {
		l.tail = nil
		harm()
		err := l.dir.FS.Do(func() error {
			_, err := l.entries(2, damagedLast+1, math.MaxUint64)
			return err
		})
		if !errors.Is(l.dir.FS.Err(), disk.ErrCorrupt) {
			t.Fatalf("error is %v", err)
		}
	})
}

func TestLostStartOfTheLogIsRefused(t *testing.T) {
	fs := vfs.NewMem()
	must(t, logOf(t, fs, 12, make([]byte, units.MiB)).Close())
	names, err := fs.List("/log")
	must(t, errors.Join(err, fs.Remove("/log/"+slices.Min(names))))
	if _, err := openLog(fs, disk.Inspect, mark{12, 2}); !errors.Is(err, disk.ErrCorrupt) {
		t.Fatalf("error is %v", err)
	}
}
