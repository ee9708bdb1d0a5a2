package disk

import (
	"bufio"
	"errors"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/units"
)

var tableBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 256*units.KiB) }}

// table is a file that is written once, from start to end, and read only once it is
// closed. Pebble would write it 4 KiB at a time.
type table struct {
	vfs.File
	buffer *bufio.Writer
}

// isTable reports whether a file is one of Pebble's tables or blob files.
func isTable(name string) bool {
	return strings.HasSuffix(name, ".sst") || strings.HasSuffix(name, ".blob")
}

func buffered(name string, f vfs.File) vfs.File {
	if !isTable(name) {
		return f
	}
	t := &table{File: f, buffer: tableBuffers.Get().(*bufio.Writer)}
	t.buffer.Reset(f)
	return t
}

func (t *table) Write(p []byte) (int, error) { return t.buffer.Write(p) }

func (t *table) Sync() error { return errors.Join(t.buffer.Flush(), t.File.Sync()) }

func (t *table) SyncData() error { return errors.Join(t.buffer.Flush(), t.File.SyncData()) }

func (t *table) SyncTo(length int64) (full bool, err error) {
	if err := t.buffer.Flush(); err != nil {
		return false, err
	}
	return t.File.SyncTo(length)
}

func (t *table) Close() (err error) {
	if t.buffer != nil {
		err = t.buffer.Flush()
		t.buffer.Reset(nil)
		tableBuffers.Put(t.buffer)
		t.buffer = nil
	}
	return errors.Join(err, t.File.Close())
}
