package disk

import (
	"context"
	"time"

	"github.com/cockroachdb/pebble/v2"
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
