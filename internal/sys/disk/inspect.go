package disk

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// checkFormat refuses a store that a later release has upgraded. What else may be
// wrong with the marker is for Pebble to find.
func checkFormat(files vfs.FS, path string) error {
	marker, _ := atomicfs.ReadMarker(files, path, "format-version")
	if format, _ := strconv.ParseUint(marker, 10, 16); format > uint64(storeFormat) {
		return fmt.Errorf("%s has storage format %d, and this release reads up to %d; %w", path, format, uint64(storeFormat), cluster.ErrNewerFormat)
	}
	return nil
}

// verify looks for the damage that opening a store does not find.
func verify(files vfs.FS, db *pebble.DB, path string, hasWAL bool) error {
	// Reading opens only the blob files that hold live values, but a compaction opens the others.
	for blob := range db.DebugCurrentVersion().BlobFiles.All() {
		f, err := files.Open(files.PathJoin(path, blob.Physical.FileNum.String()+".blob"))
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			return err
		}
	}
	if err := errors.Join(checkManifest(files, path), readAll(db)); err != nil || !hasWAL {
		return err
	}
	if err := checkWAL(files, path); err != nil {
		return err
	}
	return checkReceipt(files, db, path)
}

func readAll(db *pebble.DB) error {
	it, err := db.NewIter(nil)
	if err != nil {
		return err
	}
	for ok := it.First(); ok && err == nil; ok = it.Next() {
		_, err = it.ValueAndErr()
	}
	return errors.Join(err, it.Close())
}
