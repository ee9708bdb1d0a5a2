// Package disk is the cores' access to files: a file system that stops at the
// first error, the journal that holds the log, the options that keep Pebble safe,
// the pace of background work, and the layout of a data directory.
package disk

import (
	"errors"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Guard is a file system that never returns an I/O error. It records the first
// one and blocks the caller for ever, and from then on every caller that would
// change a file.
//
// After a failed write or fsync nobody knows what the file holds, and Pebble's
// own responses range from retrying to panicking to exiting. With the guard
// the disk is left as a crash would leave it, nothing that was not synced is
// ever acknowledged, and the node can say why it stops.
type Guard struct {
	vfs.FS
	// Pace is shared by all background work on this disk.
	Pace Pace

	readers *descriptors

	failed chan struct{}
	mu     sync.Mutex
	err    error
	locks  map[*lock]struct{}
}

// NewGuard wraps fs; nil is the operating system's.
func NewGuard(fs vfs.FS) *Guard {
	if fs == nil {
		fs = vfs.Default
	}
	return &Guard{FS: fs, readers: newDescriptors(), failed: make(chan struct{}), locks: map[*lock]struct{}{}}
}

// Failed is closed at the first error.
func (g *Guard) Failed() <-chan struct{} { return g.failed }

// Err returns the first error, or nil.
func (g *Guard) Err() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.err
}

// Halt records err and does not return.
func (g *Guard) Halt(err error) {
	g.mu.Lock()
	if g.err == nil {
		g.err = err
		for l := range g.locks { // their holders will never get to it
			_ = l.Closer.Close()
		}
		clear(g.locks)
		close(g.failed)
	}
	g.mu.Unlock()
	select {}
}

// Do returns the result of fn, or the guard's error if fn may never return.
func (g *Guard) Do(fn func() error) error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	select {
	case err := <-done:
		return err
	case <-g.failed:
		return g.Err()
	}
}

// change runs an operation that alters the disk.
func (g *Guard) change(what, name string, op func() error) {
	g.admit()
	g.check(what, name, op())
}

// admit returns only if the disk may still be changed.
func (g *Guard) admit() {
	select {
	case <-g.failed:
		select {}
	default:
	}
}

// check halts if an operation on a file that must exist has failed.
func (g *Guard) check(what, name string, err error) {
	if missing(err) {
		g.Halt(Corruptf("%v", explain(what, name, err)))
	} else if err != nil {
		g.Halt(explain(what, name, err))
	}
}

// explained is for the errors that the caller gets. A missing file is its to interpret.
func explained(what, name string, err error) error {
	if err == nil || missing(err) {
		return err
	}
	return explain(what, name, err)
}

func (g *Guard) writable(name string, open func() (vfs.File, error)) (vfs.File, error) {
	var f vfs.File
	g.change("create", name, func() (err error) {
		f, err = open()
		return err
	})
	return &file{File: f, guard: g, name: name}, nil
}

func (g *Guard) readable(name string, f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return &file{File: f, guard: g, name: name}, nil
}

// Create implements vfs.FS.
func (g *Guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	g.orderMarker(name)
	f, err := g.writable(name, func() (vfs.File, error) { return g.FS.Create(name, category) })
	return buffered(name, f), err
}

// orderMarker syncs the directory before one of Pebble's markers comes or goes.
// Pebble creates a manifest, creates the marker that names it and removes the old
// marker with no sync between, which is safe only where a directory keeps order.
func (g *Guard) orderMarker(name string) {
	if strings.HasPrefix(g.PathBase(name), "marker.") {
		g.syncDir(g.PathDir(name))
	}
}

// syncDir makes a directory's entries durable. It halts even if the directory only cannot
// be opened, since the caller has made a change that it cannot take back.
func (g *Guard) syncDir(dir string) {
	g.change("fsync", dir, func() error { return syncDir(g.FS, dir) })
}

// OpenReadWrite implements vfs.FS.
func (g *Guard) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return g.writable(name, func() (vfs.File, error) { return g.FS.OpenReadWrite(name, category, opts...) })
}

// ReuseForWrite implements vfs.FS.
func (g *Guard) ReuseForWrite(oldname, newname string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.writable(newname, func() (vfs.File, error) { return g.FS.ReuseForWrite(oldname, newname, category) })
}

// Open implements vfs.FS.
func (g *Guard) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := g.FS.Open(name, opts...)
	return g.readable(name, f, explained("open", name, err))
}

// OpenDir implements vfs.FS.
func (g *Guard) OpenDir(name string) (vfs.File, error) {
	f, err := g.FS.OpenDir(name)
	return g.readable(name, f, explained("open", name, err))
}

// List implements vfs.FS.
func (g *Guard) List(dir string) ([]string, error) {
	names, err := g.FS.List(dir)
	return names, explained("list", dir, err)
}

// Rename implements vfs.FS.
func (g *Guard) Rename(oldname, newname string) error {
	g.change("rename", oldname, func() error { return g.FS.Rename(oldname, newname) })
	return nil
}

// MkdirAll implements vfs.FS.
func (g *Guard) MkdirAll(dir string, perm os.FileMode) error {
	g.change("create", dir, func() error { return g.FS.MkdirAll(dir, perm) })
	return nil
}

// Remove implements vfs.FS. Failing to remove a file loses nothing.
func (g *Guard) Remove(name string) error {
	g.orderMarker(name)
	g.admit()
	return g.FS.Remove(name)
}

// RemoveAll implements vfs.FS.
func (g *Guard) RemoveAll(name string) error {
	g.admit()
	return explained("remove", name, g.FS.RemoveAll(name))
}

// Link implements vfs.FS. Where there are no links, Pebble copies the file.
func (g *Guard) Link(oldname, newname string) error {
	g.admit()
	return g.FS.Link(oldname, newname)
}

// Lock implements vfs.FS. The lock is released if the guard fails.
func (g *Guard) Lock(name string) (io.Closer, error) {
	g.admit()
	closer, err := g.FS.Lock(name)
	if err != nil {
		return nil, err
	}
	l := &lock{Closer: closer, guard: g}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.locks[l] = struct{}{}
	return l, nil
}

// Unwrap implements vfs.FS.
func (g *Guard) Unwrap() vfs.FS { return g.FS }

type lock struct {
	io.Closer
	guard *Guard
}

func (l *lock) Close() error {
	l.guard.mu.Lock()
	defer l.guard.mu.Unlock()
	if _, held := l.guard.locks[l]; !held {
		return nil
	}
	delete(l.guard.locks, l)
	return l.Closer.Close()
}

type file struct {
	vfs.File
	guard *Guard
	name  string
}

func (f *file) Read(p []byte) (int, error) { return f.read(f.File.Read(p)) }

func (f *file) ReadAt(p []byte, offset int64) (int, error) { return f.read(f.File.ReadAt(p, offset)) }

func (f *file) read(n int, err error) (int, error) {
	if !errors.Is(err, io.EOF) {
		f.guard.check("read", f.name, err)
	}
	return n, err
}

func (f *file) Stat() (vfs.FileInfo, error) {
	info, err := f.File.Stat()
	f.guard.check("examine", f.name, err)
	return info, nil
}

func (f *file) Write(p []byte) (n int, _ error) {
	f.guard.change("write", f.name, func() (err error) {
		n, err = f.File.Write(p)
		return err
	})
	return n, nil
}

func (f *file) WriteAt(p []byte, offset int64) (n int, _ error) {
	f.guard.change("write", f.name, func() (err error) {
		n, err = f.File.WriteAt(p, offset)
		return err
	})
	return n, nil
}

func (f *file) Sync() error {
	f.guard.change("fsync", f.name, f.File.Sync)
	return nil
}

func (f *file) SyncData() error {
	f.guard.change("fsync", f.name, f.File.SyncData)
	return nil
}

func (f *file) SyncTo(length int64) (full bool, _ error) {
	f.guard.change("fsync", f.name, func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, nil
}
