package broadcast

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func pebbleOf(l *Log) *pebble.DB { return l.store.(*pebbleStore).db }

func TestConversionSurvivesAPowerCutAtEachStep(t *testing.T) {
	const base, last = 3, 9
	mem, data := vfs.NewCrashableMem(), bytes.Repeat([]byte("x"), 100*units.KiB)
	l := logIn(t, cluster.Format1, mem, last, data)
	must(t, errors.Join(l.truncate(base, 0), l.Close()))

	var mu sync.Mutex
	var cuts []*vfs.MemFS
	rng := rand.New(rand.NewPCG(1, 0))
	l, err := openLog(errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if cuts != nil && op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			cuts = append(cuts, mem.CrashClone(vfs.CrashCloneCfg{}), mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rng}))
		}
		return nil
	})), disk.Use, mark{base, 2})
	must(t, err)
	mu.Lock()
	cuts = []*vfs.MemFS{}
	mu.Unlock()
	must(t, errors.Join(l.convert(cluster.Format2), l.Close()))

	formats := map[cluster.Format]int{}
	for _, cut := range append(cuts, mem) {
		inspected, err := openLog(cut, disk.Inspect, mark{base, 2})
		must(t, errors.Join(err, inspected.Close()))
		l, err := openLog(cut, disk.Use, mark{base, 2})
		must(t, err)
		formats[l.dir.Identity.Format]++
		must(t, errors.Join(l.dir.RemoveOtherLog(), l.convert(cluster.Format2)))
		got, err := l.entries(base+1, last+1, math.MaxUint64)
		must(t, err)
		differs := func(e *pb.Entry) bool { return !bytes.Equal(e.GetData(), data) }
		if len(got) != last-base || slices.ContainsFunc(got, differs) || l.lastIndex() != last || l.meta.term != 2 || l.meta.vote != 1 {
			t.Fatalf("%d entries up to %d, or wrong ones, and %+v", len(got), l.lastIndex(), l.meta)
		}
		names, err := cut.List("/log")
		if must(t, errors.Join(err, l.Close())); len(names) != 2 {
			t.Fatalf("beside a journal's file and its receipt there are more: %v", names)
		}
	}
	if formats[cluster.Format1] == 0 || formats[cluster.Format2] < 2 {
		t.Fatalf("the cuts left these formats: %v", formats)
	}
}

func TestLogOfFormat1WithABadRowIsRefused(t *testing.T) {
	for name, damage := range map[string]func(*pebble.DB) error{
		"missing entry":    func(db *pebble.DB) error { return db.Delete(entryKey(4), pebble.Sync) },
		"unreadable entry": func(db *pebble.DB) error { return db.Set(entryKey(4), []byte("?"), pebble.Sync) },
		"missing vote":     func(db *pebble.DB) error { return db.Delete(metaKey, pebble.Sync) },
	} {
		t.Run(name, func(t *testing.T) {
			fs := vfs.NewMem()
			l := logIn(t, cluster.Format1, fs, 6, nil)
			must(t, errors.Join(damage(pebbleOf(l)), l.Close()))
			if _, err := openLog(fs, disk.Inspect, mark{2, 2}); !errors.Is(err, disk.ErrCorrupt) {
				t.Fatalf("error is %v", err)
			}
		})
	}
}

// FuzzStoredLogOfFormat1 loads a log whose meta and only entry are the input.
func FuzzStoredLogOfFormat1(f *testing.F) {
	l := logIn(f, cluster.Format1, vfs.NewMem(), 2, []byte("data"))
	f.Cleanup(func() { must(f, l.Close()) })
	db := pebbleOf(l)
	row, closer, err := db.Get(entryKey(2))
	must(f, err)
	f.Add(codec.Marshal(&l.meta), bytes.Clone(row))
	must(f, closer.Close())
	f.Fuzz(func(t *testing.T, meta, entry []byte) {
		must(t, db.Set(metaKey, meta, pebble.NoSync))
		must(t, db.Set(entryKey(2), entry, pebble.NoSync))
		store := &pebbleStore{db: db}
		loaded := &Log{dir: l.dir, store: store}
		if store.load(&loaded.meta) != nil || loaded.load() != nil || loaded.lastIndex() == loaded.base.index {
			return
		}
		got, err := loaded.entries(2, 3, math.MaxUint64)
		if err != nil || len(got) != 1 || loaded.Bytes() != charge(got) {
			t.Fatalf("a log of %d bytes gave %v, error %v", loaded.Bytes(), got, err)
		}
	})
}
