package broadcast

import (
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func TestAShortLogKeepsNoSpareFiles(t *testing.T) {
	for _, format := range formats {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) { testShortLog(t, format) })
	}
}

func testShortLog(t *testing.T, format cluster.Format) {
	const last = 160
	fs := vfs.NewCrashableMem()
	l := logIn(t, format, fs, last, make([]byte, 256*units.KiB))
	must(t, l.truncate(last, units.MiB))
	must(t, l.reclaim(t.Context(), units.MiB))
	names, err := fs.List("/log")
	must(t, err)
	var total int64
	for _, name := range names {
		info, err := fs.Stat("/log/" + name)
		must(t, err)
		total += info.Size()
	}
	// That allows for the file in use, and one that is partly live.
	if total > 17*units.MiB || l.DiskBytes() != uint64(total) {
		t.Errorf("a log of %d bytes takes %d, and says %d", l.Bytes(), total, l.DiskBytes())
	}

	must(t, l.save([]*pb.Message{appendRequest(2, 1, last, newEntry(last+1, 2, nil))}))
	crashed := fs.CrashClone(vfs.CrashCloneCfg{})
	must(t, l.Close())
	l, err = openLog(crashed, disk.Inspect, mark{last + 1, 2})
	must(t, err)
	must(t, l.Close())
}

func TestAQuietLogIsCutBackBeforeItDoubles(t *testing.T) {
	const last = 100
	l := logOf(t, vfs.NewCrashableMem(), last, make([]byte, units.KiB))
	defer func() { must(t, l.Close()) }()
	size := l.Bytes()
	if !l.overgrown(size/2) || l.overgrown(size*2/3) {
		t.Error("a busy log must be cut back when it has doubled, and no sooner")
	}
	l.baseSince = l.baseSince.Add(-truncationRest)
	if !l.overgrown(size*2/3) || l.overgrown(size*19/20) {
		t.Error("a quiet log must be cut back, unless that gains little")
	}
	if must(t, l.truncate(last, size*3/4)); l.overgrown(size * 2 / 3) {
		t.Error("a truncation must be followed by a rest")
	}
}

func TestALogKeepsSpareFilesOnlyWhileItIsBusy(t *testing.T) {
	const last, keep = 50, 20 * units.MiB
	l := logOf(t, vfs.NewMem(), last, make([]byte, units.MiB))
	defer func() { must(t, l.Close()) }()
	must(t, l.truncate(last, keep))
	must(t, l.reclaim(t.Context(), keep))
	busy := l.DiskBytes()
	if l.idlesSpace() || busy < keep+16*units.MiB || busy > 2*keep+8*units.MiB {
		t.Errorf("a busy log takes %d bytes, or would give some up", busy)
	}
	if l.baseSince = l.baseSince.Add(-2 * truncationRest); !l.idlesSpace() {
		t.Error("a quiet log keeps its spare files")
	}
	if must(t, l.reclaim(t.Context(), 0)); l.idlesSpace() || l.DiskBytes() > busy-16*units.MiB {
		t.Errorf("a quiet log takes %d bytes, or would try again", l.DiskBytes())
	}
}
