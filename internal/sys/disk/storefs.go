package disk

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// storeFS is the guard as Pebble sees it. It halts when a file cannot be looked at,
// too, so any error that a read of the store does return is about the contents.
type storeFS struct {
	*Guard
	access Access
}

// look halts unless err is nil or is for a missing file, which Pebble interprets.
func (s storeFS) look(what, name string, err error) error {
	if err != nil && !missing(err) {
		s.Halt(explain(what, name, err))
	}
	return err
}

func (s storeFS) List(dir string) ([]string, error) {
	names, err := s.FS.List(dir)
	return names, s.look("list", dir, err)
}

func (s storeFS) Stat(name string) (vfs.FileInfo, error) {
	info, err := s.FS.Stat(name)
	return info, s.look("examine", name, err)
}

func (s storeFS) OpenDir(name string) (vfs.File, error) {
	f, err := s.FS.OpenDir(name)
	return s.readable(name, f, s.look("open", name, err))
}

// Lock makes no lock file in a store that is only being inspected. The
// directory's lock covers the stores.
func (s storeFS) Lock(name string) (io.Closer, error) {
	if s.access == Inspect {
		return io.NopCloser(nil), nil
	}
	closer, err := s.Guard.Lock(name)
	if _, unopened := errors.AsType[*fs.PathError](err); unopened || errors.Is(err, fs.ErrPermission) {
		s.check("lock", name, err)
	}
	return closer, err
}

// Create paces flushes and compactions, which is what writes a store's tables.
func (s storeFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := s.Guard.Create(name, category)
	if isTable(name) {
		f = pacedFile{f, &s.Pace}
	}
	return f, err
}

type pacedFile struct {
	vfs.File
	pace *Pace
}

func (f pacedFile) Write(p []byte) (int, error) {
	f.pace.Step()
	return f.File.Write(p)
}

func (s storeFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	open := func() (vfs.File, error) { return s.FS.Open(name, opts...) }
	if !isTable(name) {
		f, err := open()
		return s.readable(name, f, s.look("open", name, err))
	}
	f, err := s.readers.reopening(open)
	if err != nil && slices.Contains(opts, vfs.SequentialReadsOption) {
		return nil, err // a second descriptor, which Pebble can do without
	}
	s.check("open", name, err)
	t := wholeFile{&file{File: f, guard: s.Guard, name: name}}
	if strings.HasSuffix(name, ".blob") {
		return openBlob(t), nil
	}
	return t, nil
}

// wholeFile is a table or a blob file, of which Pebble reads only what it has written.
type wholeFile struct{ *file }

func (f wholeFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(p, offset)
	if n < len(p) {
		f.guard.Halt(Corruptf("%s is cut short: it ends before byte %d", f.name, offset+int64(len(p))))
	}
	return n, err
}
