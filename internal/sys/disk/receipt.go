package disk

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A log that has lost its end looks just like one that a crash cut off. Its receipt
// tells them apart: a file that holds the number which the synced batches have reached,
// and a CRC-32C, both big-endian. It is written after each sync and is never synced
// itself. So it may be behind, torn or missing, which proves nothing, but it is never ahead.
type receipt struct {
	file vfs.File
	buf  [receiptBytes]byte
}

const receiptBytes = 8 + crc32.Size

func (g *Guard) openReceipt(path string) (*receipt, error) {
	file, err := g.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	return &receipt{file: file}, err
}

func (r *receipt) write(reached uint64) error {
	number := binary.BigEndian.AppendUint64(r.buf[:0], reached)
	_, err := r.file.WriteAt(binary.BigEndian.AppendUint32(number, crc32.Checksum(number, castagnoli)), 0)
	return err
}

// close does nothing for the nil receipt of a log that is only inspected.
func (r *receipt) close() error {
	if r == nil {
		return nil
	}
	return r.file.Close()
}

// readReceipt returns 0 if the receipt proves nothing.
func readReceipt(files vfs.FS, path string) (reached uint64, _ error) {
	f, err := files.Open(path)
	if missing(err) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	content, err := io.ReadAll(io.LimitReader(f, receiptBytes))
	if len(content) == receiptBytes && crc32.Checksum(content[:8], castagnoli) == binary.BigEndian.Uint32(content[8:]) {
		reached = binary.BigEndian.Uint64(content)
	}
	return reached, errors.Join(err, f.Close())
}
