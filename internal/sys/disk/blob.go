package disk

import (
	"context"
	"encoding/binary"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/blob"
	"github.com/cockroachdb/pebble/v2/sstable/block"
)

// blobFile halts at damage before Pebble sees it. Pebble panics, in goroutines of
// its own too, if it finds a bad footer in a blob file or a bad block in one that it rewrites.
type blobFile struct {
	wholeFile
	size int64
}

func openBlob(f wholeFile) blobFile {
	readable, err := sstable.NewSimpleReadable(f)
	if err == nil {
		_, err = blob.NewFileReader(context.Background(), readable, blob.FileReaderOptions{}) // which holds nothing but f
	}
	if err != nil {
		f.guard.Halt(Corruptf("%s: %v", f.name, err))
	}
	return blobFile{f, readable.Size()}
}

// ReadAt relies on Pebble reading either the footer or exactly one block, which ends in its checksum.
func (f blobFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.wholeFile.ReadAt(p, offset)
	if offset+int64(n) < f.size && n >= block.TrailerLen && checksum(p[:n-4]) != binary.LittleEndian.Uint32(p[n-4:]) {
		f.guard.Halt(Corruptf("%s: the block at byte %d fails its checksum", f.name, offset))
	}
	return n, err
}
