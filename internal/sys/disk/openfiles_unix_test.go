//go:build unix

package disk

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// countingFS notes whether more than limit files were ever open for reading.
type countingFS struct {
	vfs.FS
	limit    int64
	open     atomic.Int64
	exceeded atomic.Bool
}

type countedFile struct {
	vfs.File
	fs *countingFS
}

func (c *countingFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := c.FS.Open(name, opts...)
	if err != nil {
		return nil, err
	}
	if c.open.Add(1) > c.limit {
		c.exceeded.Store(true)
	}
	return countedFile{f, c}, nil
}

func (f countedFile) Close() error {
	f.fs.open.Add(-1)
	return f.File.Close()
}

func TestAStoreKeepsToItsShareOfTheFileLimit(t *testing.T) {
	const limit, tables = 128, 64
	files := &countingFS{FS: vfs.NewMem(), limit: minReaders}
	var before syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &before))
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: before.Max}))
	db := blobStore(t, files)
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &before))
	// The tables overlap, so an iterator or a compaction holds them all at once.
	for i := range tables {
		must(t, errors.Join(db.Set(fmt.Append(nil, i), recordValue(i), nil), db.Set([]byte("!"), nil, nil), db.Set([]byte("~"), nil, nil), db.Flush()))
	}
	var readers sync.WaitGroup
	for range 4 * minReaders {
		readers.Go(func() {
			if err := readAll(db); err != nil {
				t.Error(err)
			}
		})
	}
	err := db.Compact(t.Context(), []byte("!"), []byte("~~"), false)
	readers.Wait()
	must(t, err)
	for i := range tables {
		value, closer, err := db.Get(fmt.Append(nil, i))
		if must(t, err); !bytes.Equal(value, recordValue(i)) {
			t.Errorf("value %d is %.20q", i, value)
		}
		must(t, closer.Close())
	}
	if must(t, db.Close()); files.exceeded.Load() || files.open.Load() != 0 {
		t.Errorf("more than %d files were open: %t; %d still are", files.limit, files.exceeded.Load(), files.open.Load())
	}
}
