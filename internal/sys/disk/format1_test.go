package disk

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
)

func TestOnlyTheLeftoversOfAConversionAreRemoved(t *testing.T) {
	journal := (&journalFile{}).name()
	logs := map[cluster.Format][]string{
		cluster.Format1: {"000002.log", "000003.sst", "000004.blob", "LOCK", "MANIFEST-000001", "OPTIONS-000003", "SYNCED", "marker.manifest.000001.MANIFEST-000001"},
		cluster.Format2: {journal, "RECEIPT"},
	}
	strangers := []string{journal + ".bak", "lost+found", "notes.log"}
	for format, own := range logs {
		mem := vfs.NewMem()
		d := &Dir{FS: NewGuard(mem), Path: "/"}
		must(t, errors.Join(d.SetIdentity(Identity{Format: format}), mem.MkdirAll("/log", 0o700)))
		for _, name := range slices.Concat(logs[cluster.Format1], logs[cluster.Format2], strangers) {
			f, err := mem.Create("/log/"+name, vfs.WriteCategoryUnspecified)
			must(t, errors.Join(err, f.Close()))
		}
		// The leftovers may be what has filled the disk.
		mem.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: units.GiB})
		d, err := OpenDir(d.FS, "/")
		must(t, err)
		must(t, errors.Join(d.RemoveOtherLog(), d.Close()))
		left, err := mem.List("/log")
		if must(t, err); !slices.Equal(slices.Sorted(slices.Values(left)), slices.Sorted(slices.Values(slices.Concat(own, strangers)))) {
			t.Errorf("format %d is left with %v", format, left)
		}
		if _, err := OpenDir(d.FS, "/"); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("format %d, with nothing to remove: %v", format, err)
		}
	}
}
