package disk

import (
	"context"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

const (
	deletionPoll = 5 * time.Millisecond
	// readerPatience outlasts a read or a page of a scan, but not a backup.
	readerPatience = time.Second
)

// DirBytes returns the size of the files in a directory, leaving out any that it cannot see.
func (g *Guard) DirBytes(dir string) (total uint64) {
	names, _ := g.FS.List(dir)
	for _, name := range names {
		if info, err := g.Stat(g.PathJoin(dir, name)); err == nil {
			total += uint64(info.Size())
		}
	}
	return total
}

// AwaitDeletions returns once db has deleted the files that it no longer needs,
// apart from those that a slow reader holds.
func AwaitDeletions(ctx context.Context, db *pebble.DB) error {
	for began := time.Now(); ; {
		m := db.Metrics()
		// A compaction holds the files that were live when it began, as a reader does.
		held := m.Table.ZombieCount > 0 || m.BlobFiles.ZombieCount > 0 || m.Compact.NumInProgress > 0
		if m.Table.ObsoleteCount == 0 && m.BlobFiles.ObsoleteCount == 0 && (!held || time.Since(began) > readerPatience) {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(deletionPoll):
		}
	}
}

// EmptySpareWALs flushes the store at path, and frees the space of the
// write-ahead files that Pebble keeps for reuse. Nothing else may write to the
// store or flush it meanwhile, for then one of them could come into use.
func (g *Guard) EmptySpareWALs(db *pebble.DB, path string) error {
	if err := db.Flush(); err != nil {
		return err
	}
	logs, err := wal.Scan(wal.Dir{FS: g, Dirname: path})
	for i := 0; err == nil && i < len(logs)-1; i++ {
		_, name := logs[i].SegmentLocation(0)
		if info, statErr := g.Stat(name); statErr != nil || info.Size() == 0 {
			continue
		}
		var f vfs.File
		if f, err = g.Create(name, vfs.WriteCategoryUnspecified); err == nil {
			err = f.Close()
		}
	}
	return err
}
