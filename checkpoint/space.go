package checkpoint

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// The share of the blob files that may be dead before Pebble rewrites the worst
// of them: as a rule, and while space is being given back.
const (
	usualBlobGarbage = 0.3
	tidyBlobGarbage  = 0.05
)

const (
	minDeadBytes = 4 * units.MiB
	rewritePoll  = 10 * time.Millisecond
	// idlePolls in a row without a compaction mean that Pebble sees none to do.
	idlePolls = 20
)

// worthCompacting reports whether dead bytes repay the rewriting of live ones.
func worthCompacting(deadBytes, liveBytes int64) bool {
	return deadBytes >= max(minDeadBytes, liveBytes/4)
}

func (db *DB) blobBytes() (dead, live int64) {
	blobs := &db.pebble.Metrics().BlobFiles
	return int64(blobs.ValueSize - blobs.ReferencedValueSize), int64(blobs.ReferencedValueSize)
}

func (db *DB) compactRange(ctx context.Context, first, end []byte) error {
	return db.dir.FS.HaltIfCorrupt(db.path(), db.pebble.Compact(ctx, first, end, false))
}

// compactRest gives back the space of all but the rows' tables: the window, the
// deadlines and the blob files. It gives up when mayGoOn returns false.
func (db *DB) compactRest(ctx context.Context, mayGoOn func() bool) (done bool, err error) {
	levels, err := db.pebble.SSTables()
	if err != nil {
		return false, err
	}
	// One table of the lowest level at a time, so that little spare space is needed.
	bounds := [][]byte{endOfRows}
	for _, table := range levels[len(levels)-1] {
		if first := table.Smallest.UserKey; bytes.Compare(first, bounds[len(bounds)-1]) > 0 {
			bounds = append(bounds, first)
		}
	}
	bounds = append(bounds, endOfKeys)
	for i, first := range bounds[:len(bounds)-1] {
		if !mayGoOn() {
			return false, nil
		}
		if err := db.compactRange(ctx, first, bounds[i+1]); err != nil {
			return false, err
		}
	}
	if done, err = db.rewriteBlobs(ctx, mayGoOn); !done {
		return false, err
	}
	return true, disk.AwaitDeletions(ctx, db.pebble)
}

// rewriteBlobs has Pebble rewrite the blob files that are partly dead, which it
// does one at a time, and waits for that.
func (db *DB) rewriteBlobs(ctx context.Context, mayGoOn func() bool) (done bool, err error) {
	db.tidying.Store(true)
	defer db.tidying.Store(false)
	// Pebble looks for work only when a flush or a compaction ends.
	if err := db.pebble.Flush(); err != nil {
		return false, err
	}
	m := db.pebble.Metrics()
	// Pebble only estimates what is dead, so a rewrite may gain nothing and be chosen again.
	enough := m.Compact.BlobFileRewriteCount + 2*int64(m.BlobFiles.LiveCount)
	for idle := 0; idle < idlePolls && m.Compact.BlobFileRewriteCount < enough; m = db.pebble.Metrics() {
		if float64(m.BlobFiles.ValueSize-m.BlobFiles.ReferencedValueSize) <= tidyBlobGarbage*float64(m.BlobFiles.ValueSize) {
			break
		}
		if !mayGoOn() {
			return false, nil
		}
		if idle++; m.Compact.NumInProgress > 0 {
			idle = 0
		}
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case <-time.After(rewritePoll):
		}
	}
	return true, nil
}

// backlog follows the bytes that go into the memtables and out of them.
type backlog struct {
	committed         atomic.Int64
	flushing, flushed atomic.Int64 // committed, when the latest flush and the latest finished one began
}

func (b *backlog) add(batch *pebble.Batch) { b.committed.Add(int64(batch.Len())) }

// events relies on a flush taking every memtable but one that has just been started.
func (b *backlog) events() *pebble.EventListener {
	return &pebble.EventListener{
		FlushBegin: func(pebble.FlushInfo) { b.flushing.Store(b.committed.Load()) },
		FlushEnd:   func(pebble.FlushInfo) { b.flushed.Store(b.flushing.Load()) },
	}
}

// UnflushedBytes returns about how much is in memory and has yet to be written
// to the database's files, before compression. It takes no lock.
func (db *DB) UnflushedBytes() int64 {
	flushed := db.unflushed.flushed.Load()
	return db.unflushed.committed.Load() - flushed
}

// DiskBytes returns the space that the database's files take.
func (db *DB) DiskBytes() uint64 { return db.dir.FS.DirBytes(db.path()) }
