package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"

	"github.com/ramdur/ramdur/internal/data/units"
)

// Pebble's write-ahead log is blocks of chunks, and a batch is one or more chunks.
// A chunk's header has a checksum (4 bytes), the length of its data (2), its kind
// (1), the log's number (4) and an offset (8), all little-endian.
const (
	walBlockBytes    = 32 * units.KiB
	chunkHeaderBytes = 19

	wholeBatch, batchStart, batchEnd = 9, 10, 12
	checksumDelta                    = 0xa282ead8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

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
	f, err := files.Open(path)
	if err != nil {
		return err
	}
	at, err := findDamage(f, uint32(newest.Num))
	if err == nil && at >= 0 {
		err = fmt.Errorf("its write-ahead log %s is damaged at byte %d", files.PathBase(path), at)
	}
	return errors.Join(err, f.Close())
}

// findDamage returns the offset of the first bad chunk if a batch starts after
// it, and otherwise -1. A reused file ends in chunks with other numbers.
func findDamage(in io.Reader, number uint32) (int64, error) {
	block := make([]byte, walBlockBytes)
	firstBad := int64(-1)
	for offset := int64(0); ; offset += walBlockBytes {
		n, err := io.ReadFull(in, block)
		if errors.Is(err, io.EOF) {
			return -1, nil
		}
		if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return -1, err
		}
		for at := 0; at+chunkHeaderBytes <= n; {
			size, kind, intact := readChunk(block[at:n], number)
			switch {
			case !intact && firstBad < 0:
				firstBad = offset + int64(at)
			case intact && firstBad >= 0 && (kind == wholeBatch || kind == batchStart):
				return firstBad, nil
			}
			at += size
		}
	}
}

// readChunk describes the chunk that rest starts with. Without a header of this
// log its size is 1, so that the caller searches on. With one the caller skips
// the data, which is users' and could be made to look like anything.
func readChunk(rest []byte, number uint32) (size int, kind byte, intact bool) {
	size, kind = chunkHeaderBytes+int(binary.LittleEndian.Uint16(rest[4:])), rest[6]
	if kind < wholeBatch || kind > batchEnd || binary.LittleEndian.Uint32(rest[7:]) != number || size > walBlockBytes {
		return 1, 0, false
	}
	return size, kind, size <= len(rest) &&
		bits.RotateLeft32(crc32.Checksum(rest[6:size], castagnoli), 17)+checksumDelta == binary.LittleEndian.Uint32(rest)
}
