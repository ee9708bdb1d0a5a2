package broadcast

import (
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func TestAShortLogKeepsNoSpareFiles(t *testing.T) {
	const last = 160
	fs := vfs.NewCrashableMem()
	l := logOf(t, fs, last, make([]byte, 256*units.KiB))
	must(t, l.truncate(last, units.MiB))
	must(t, l.reclaim(t.Context()))
	names, err := fs.List("/log")
	must(t, err)
	var total int64
	for _, name := range names {
		info, err := fs.Stat("/log/" + name)
		must(t, err)
		total += info.Size()
	}
	// That allows for the write-ahead file in use, and a blob file that is partly live.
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
