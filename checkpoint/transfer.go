package checkpoint

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const (
	chunkBytes = 256 * units.KiB
	tableBytes = 32 * units.MiB
)

// Export sends everything in the view, for Import on another core. A chunk is a
// run of the store's keys and values, and is valid only during its call.
func (v *View) Export(ctx context.Context, send func(chunk []byte) error) error {
	w := codec.NewWriter(nil)
	err := v.each(ctx, firstKey, endOfKeys, func() error {
		w.Bytes(v.it.Key())
		if w.Bytes(v.db.raw(v.it)); len(w.Buf) < chunkBytes {
			return nil
		}
		defer func() { w.Buf = w.Buf[:0] }()
		return send(w.Buf)
	})
	if err != nil {
		return err
	}
	return send(w.Buf)
}

// Import builds table files from another core's Export, beside the database and
// in constant memory. There may be one at a time.
type Import struct {
	db    *DB
	state cluster.State
	paths []string
	table *sstable.Writer
	bytes int // in table
	last  []byte
}

// Import starts an import. The caller closes it.
func (db *DB) Import() (*Import, error) {
	path := db.dir.Join(disk.IncomingDir)
	if err := db.dir.FS.RemoveAll(path); err != nil {
		return nil, err
	}
	return &Import{db: db, last: bytes.Clone(firstKey)}, db.dir.FS.MkdirAll(path, 0o700)
}

// Add takes the next chunk.
func (im *Import) Add(chunk []byte) error {
	r, values := codec.NewReader(chunk), codec.NewReader(nil)
	var stored storedValue
	for r.More() {
		key, value := r.Bytes(), r.Bytes()
		switch {
		case bytes.Compare(key, im.last) <= 0 || bytes.Compare(key, endOfKeys) >= 0,
			bytes.HasPrefix(key, firstRow) && len(key) < minRowKeyBytes,
			bytes.HasPrefix(key, firstDeadline) && len(key) < 1+numberBytes+minRowKeyBytes:
			r.Failf("a key that is out of place")
		case bytes.HasPrefix(key, firstRow) && len(value) > 0:
			values.Reset(value)
			stored.Decode(values)
			r.Fail(values.Finish())
		case bytes.Equal(key, positionKey):
			r.Fail(codec.Unmarshal(value, &im.state.Position))
		case bytes.Equal(key, configKey):
			r.Fail(codec.Unmarshal(value, &im.state.Config))
		}
		if r.Err() == nil {
			r.Fail(im.set(key, value))
		}
	}
	return r.Finish()
}

func (im *Import) set(key, value []byte) error {
	im.last = append(im.last[:0], key...)
	if im.table == nil {
		dir := im.db.dir
		path := dir.FS.PathJoin(dir.Join(disk.IncomingDir), fmt.Sprintf("%06d.sst", len(im.paths)))
		file, err := dir.FS.Create(path, vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		im.paths = append(im.paths, path)
		im.table = sstable.NewWriter(objstorageprovider.NewFileWritable(file), im.db.opts.MakeWriterOptions(0, im.db.pebble.TableFormat()))
	}
	if err := im.table.Set(key, value); err != nil {
		return err
	}
	if im.bytes += len(key) + len(value); im.bytes >= tableBytes {
		return im.endTable()
	}
	return nil
}

func (im *Import) endTable() error {
	table := im.table
	if im.table, im.bytes = nil, 0; table == nil {
		return nil
	}
	return table.Close() // which syncs
}

// Finish completes the files, and returns the state that they hold.
func (im *Import) Finish() (*cluster.State, error) {
	if im.state.Position.Index == 0 || im.state.Config.Members.Epoch == 0 {
		return nil, errors.New("the transfer lacks the cluster's state")
	}
	return &im.state, im.endTable()
}

// Install replaces the database's contents with the import, atomically and durably.
func (im *Import) Install() error {
	db := im.db
	db.replacing.Lock()
	defer db.replacing.Unlock()
	db.generation++
	db.gaps.forget()
	_, err := db.pebble.IngestAndExcise(context.Background(), im.paths, nil, nil, pebble.KeyRange{Start: firstKey, End: endOfKeys})
	if err != nil {
		return db.dir.FS.HaltIfCorrupt(db.path(), err)
	}
	return db.loadPosition()
}

// Close removes the files that Install did not take.
func (im *Import) Close() error {
	return errors.Join(im.endTable(), im.db.dir.FS.RemoveAll(im.db.dir.Join(disk.IncomingDir)))
}
