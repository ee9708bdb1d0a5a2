package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A write-ahead file that has lost its end looks just like one that a crash cut
// off. The receipt tells them apart: it is a file in the store that holds the
// sequence number which the synced batches have reached, and a CRC-32C, both
// big-endian. It is written after each sync and is never synced itself. So it may
// be behind, torn or missing, which proves nothing, but it is never ahead.
const (
	receiptFile  = "SYNCED"
	receiptBytes = 8 + crc32.Size
)

// Committer commits batches to a store with a write-ahead log, so that an
// inspection finds out if one is lost. It is for one goroutine at a time.
type Committer struct {
	receipt vfs.File
	reached uint64
	buf     [receiptBytes]byte
}

// NewCommitter returns the committer for db, which is open for writing at path.
func (g *Guard) NewCommitter(db *pebble.DB, path string) (*Committer, error) {
	reached, err := sequenceNumber(db)
	if err != nil {
		return nil, err
	}
	receipt, err := g.OpenReadWrite(g.PathJoin(path, receiptFile), vfs.WriteCategoryUnspecified)
	return &Committer{receipt: receipt, reached: reached}, err
}

// Commit makes a batch durable.
func (c *Committer) Commit(b *pebble.Batch) error {
	count := uint64(b.Count())
	if err := b.Commit(pebble.Sync); err != nil {
		return err
	}
	c.reached += count
	number := binary.BigEndian.AppendUint64(c.buf[:0], c.reached)
	_, err := c.receipt.WriteAt(binary.BigEndian.AppendUint32(number, crc32.Checksum(number, castagnoli)), 0)
	return err
}

// Close closes the receipt, and leaves the store open.
func (c *Committer) Close() error { return c.receipt.Close() }

// sequenceNumber returns the number that db's next write will have. Nothing else may be using db.
func sequenceNumber(db *pebble.DB) (uint64, error) {
	snapshot := db.NewSnapshot()
	number := db.Metrics().Snapshots.EarliestSeqNum
	return uint64(number), snapshot.Close()
}

func checkReceipt(files vfs.FS, db *pebble.DB, path string) error {
	f, err := files.Open(files.PathJoin(path, receiptFile))
	if missing(err) {
		return nil
	} else if err != nil {
		return err
	}
	content, err := io.ReadAll(io.LimitReader(f, receiptBytes))
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	if len(content) < receiptBytes || crc32.Checksum(content[:8], castagnoli) != binary.BigEndian.Uint32(content[8:]) {
		return nil
	}
	found, err := sequenceNumber(db)
	if synced := binary.BigEndian.Uint64(content); err == nil && found < synced {
		return fmt.Errorf("its write-ahead log has lost its last %d synced records: a file named NUMBER.log is missing, cut short or damaged", synced-found)
	}
	return err
}
