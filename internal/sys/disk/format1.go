package disk

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// In format 1 the log is a Pebble store, and the only one with write-ahead files.

// walReceipt counts in the store's sequence numbers.
const walReceipt = "SYNCED"

var pebbleLogFile = regexp.MustCompile(`^(\d+\.(log|sst|blob)|(MANIFEST|OPTIONS)-\d+|marker\..*|.*\.dbtmp|LOCK|` + walReceipt + `)$`)

// ofOtherLog returns a test for the files of the kind of log that the directory's format does not use.
func (d *Dir) ofOtherLog() func(name string) bool {
	if d.Current().Format == cluster.Format1 {
		return isJournalFile
	}
	return pebbleLogFile.MatchString
}

// RemoveOtherLog removes what a conversion has left: the journal if that was cut off, and
// otherwise the Pebble store.
func (d *Dir) RemoveOtherLog() error {
	d.FS.syncDir(d.Path) // the process that changed the format may have ended before it got to that
	return d.FS.removeFrom(d.Join(LogDir), d.ofOtherLog())
}

// Committer commits batches to a store with a write-ahead log, so that an
// inspection finds out if one is lost. It is for one goroutine at a time.
type Committer struct {
	receipt *receipt
	reached uint64
}

// NewCommitter returns the committer for db, which is open for writing at path.
func (g *Guard) NewCommitter(db *pebble.DB, path string) (*Committer, error) {
	reached, err := sequenceNumber(db)
	if err != nil {
		return nil, err
	}
	receipt, err := g.openReceipt(g.PathJoin(path, walReceipt))
	return &Committer{receipt: receipt, reached: reached}, err
}

// Commit makes a batch durable.
func (c *Committer) Commit(b *pebble.Batch) error {
	count := uint64(b.Count())
	if err := b.Commit(pebble.Sync); err != nil {
		return err
	}
	c.reached += count
	return c.receipt.write(c.reached)
}

// Close closes the receipt, and leaves the store open.
func (c *Committer) Close() error { return c.receipt.close() }

// sequenceNumber returns the number that db's next write will have. Nothing else may be using db.
func sequenceNumber(db *pebble.DB) (uint64, error) {
	snapshot := db.NewSnapshot()
	number := db.Metrics().Snapshots.EarliestSeqNum
	return uint64(number), snapshot.Close()
}

func checkReceipt(files vfs.FS, db *pebble.DB, path string) error {
	synced, err := readReceipt(files, files.PathJoin(path, walReceipt))
	if err != nil {
		return err
	}
	found, err := sequenceNumber(db)
	if err == nil && found < synced {
		return fmt.Errorf("its write-ahead log has lost its last %d synced records: a file named NUMBER.log is missing, cut short or damaged", synced-found)
	}
	return err
}

// checkWAL refuses a store that has lost synced batches. Pebble opens one whose
// write-ahead log is missing, and mostly takes damage within the newest for the
// end of a write that a crash cut off. But a batch is synced before the next is
// written, so damage that another batch follows is not that.
func checkWAL(files vfs.FS, dir string) error {
	logs, err := wal.Scan(wal.Dir{FS: files, Dirname: dir})
	if err != nil {
		return err
	}
	if len(logs) == 0 {
		return errors.New("its write-ahead log, a file named NUMBER.log, is missing")
	}
	newest := logs[len(logs)-1]
	_, path := newest.SegmentLocation(0)
	return checkChunks(files, "write-ahead log", path, walChunks(uint32(newest.Num)))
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
