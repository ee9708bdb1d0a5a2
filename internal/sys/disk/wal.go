package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"

	"github.com/ramdur/ramdur/internal/data/units"
)

// Pebble's write-ahead log is blocks of chunks, and a batch is one or more chunks.
// A chunk's header has a checksum (4 bytes), the length of its data (2), its kind
// (1), the log's number (4) and an offset (8), all little-endian. A manifest is
// the same, with a header that ends after the kind.
const (
	walBlockBytes    = 32 * units.KiB
	chunkHeaderBytes = 19
	shortHeaderBytes = 7
	checksumDelta    = 0xa282ead8
)

// The kinds of chunk, counted from that of a whole batch.
const batchStart, batchEnd = 1, 3

// chunkFormat describes the chunks of one file.
type chunkFormat struct {
	headerBytes int
	wholeBatch  byte
	number      uint32
}

var manifestChunks = chunkFormat{headerBytes: shortHeaderBytes, wholeBatch: 1}

func walChunks(number uint32) chunkFormat {
	return chunkFormat{headerBytes: chunkHeaderBytes, wholeBatch: 9, number: number}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum is the CRC that Pebble gives its chunks and blocks.
func checksum(data []byte) uint32 {
	return bits.RotateLeft32(crc32.Checksum(data, castagnoli), 17) + checksumDelta
}

// checkManifest refuses a damaged manifest, which Pebble reads up to its first damage
// without a word. Each of its edits is synced before the next is written, so damage
// that another edit follows is not the end of a write that a crash cut off.
func checkManifest(files vfs.FS, dir string) error {
	name, err := atomicfs.ReadMarker(files, dir, "manifest")
	if err != nil {
		return err
	}
	return checkChunks(files, "manifest", files.PathJoin(dir, name), manifestChunks)
}

func checkChunks(files vfs.FS, what, path string, format chunkFormat) error {
	f, err := files.Open(path)
	if err != nil {
		return err
	}
	at, err := findDamage(f, format)
	if err == nil && at >= 0 {
		err = fmt.Errorf("its %s %s is damaged at byte %d", what, files.PathBase(path), at)
	}
	return errors.Join(err, f.Close())
}

// findDamage returns the offset of the first bad chunk if a batch starts after
// it, and otherwise -1. A reused file ends in chunks with other numbers.
func findDamage(in io.Reader, format chunkFormat) (int64, error) {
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
		for at := 0; at+format.headerBytes <= n; {
			size, kind, intact := format.readChunk(block[at:n])
			switch {
			case !intact && firstBad < 0:
				firstBad = offset + int64(at)
			case intact && firstBad >= 0 && kind <= batchStart:
				return firstBad, nil
			}
			at += size
		}
	}
}

// readChunk describes the chunk that rest starts with. Without a header of this
// log its size is 1, so that the caller searches on. With one the caller skips
// the data, which is users' and could be made to look like anything.
func (f chunkFormat) readChunk(rest []byte) (size int, kind byte, intact bool) {
	size, kind = f.headerBytes+int(binary.LittleEndian.Uint16(rest[4:])), rest[6]-f.wholeBatch
	if kind > batchEnd || size > walBlockBytes || f.headerBytes > shortHeaderBytes && binary.LittleEndian.Uint32(rest[shortHeaderBytes:]) != f.number {
		return 1, 0, false
	}
	return size, kind, size <= len(rest) && checksum(rest[6:size]) == binary.LittleEndian.Uint32(rest)
}
