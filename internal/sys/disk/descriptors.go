package disk

import (
	"errors"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A core's stores may have one part in fileShare of the process's files open.
// Up to otherFiles of those are being written, or are locks, logs and directories.
const (
	fileShare  = 4
	otherFiles = 32
	minReaders = 4
)

// descriptors bounds the tables and blob files that are open for reading. Pebble's
// own limit leaves out those that iterators and compactions hold. Since it deletes
// no file that it has open, one can be closed between reads and opened again.
type descriptors struct {
	limit int

	mu    sync.Mutex
	freed sync.Cond
	open  []*reopener
	clock uint64
}

func newDescriptors() *descriptors {
	d := &descriptors{limit: max(fileLimit()/fileShare-otherFiles, minReaders)}
	d.freed.L = &d.mu
	return d
}

// reopener is a file that is only read, and that has a descriptor while it is in use.
type reopener struct {
	pool   *descriptors
	open   func() (vfs.File, error)
	offset int64 // of Read

	// These are guarded by pool.mu.
	file  vfs.File // nil without a descriptor
	users int
	used  uint64
}

// reopening returns the file that open opens, now and whenever it has lost its descriptor.
func (d *descriptors) reopening(open func() (vfs.File, error)) (vfs.File, error) {
	r := &reopener{pool: d, open: open}
	return r, r.use(func(vfs.File) error { return nil })
}

func (r *reopener) use(op func(vfs.File) error) error {
	f, err := r.pool.acquire(r)
	if err != nil {
		return err
	}
	defer r.pool.release(r)
	return op(f)
}

func (d *descriptors) acquire(r *reopener) (vfs.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for r.file == nil && len(d.open) >= d.limit && !d.closeIdle() {
		d.freed.Wait()
	}
	if r.file == nil {
		f, err := r.open()
		if err != nil {
			return nil, err
		}
		r.file, d.open = f, append(d.open, r)
	}
	d.clock++
	r.users, r.used = r.users+1, d.clock
	return r.file, nil
}

func (d *descriptors) release(r *reopener) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.users--; r.users == 0 {
		d.freed.Broadcast()
	}
}

// closeIdle closes the file that has been idle longest, if any is. It needs d.mu.
func (d *descriptors) closeIdle() bool {
	var oldest *reopener
	for _, r := range d.open {
		if r.users == 0 && (oldest == nil || r.used < oldest.used) {
			oldest = r
		}
	}
	if oldest != nil {
		_ = d.close(oldest) // nothing was written
	}
	return oldest != nil
}

// close needs d.mu.
func (d *descriptors) close(r *reopener) error {
	f := r.file
	if f == nil {
		return nil
	}
	r.file, d.open = nil, slices.DeleteFunc(d.open, func(other *reopener) bool { return other == r })
	return f.Close()
}

func (r *reopener) Close() error {
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	return r.pool.close(r)
}

func (r *reopener) ReadAt(p []byte, offset int64) (n int, err error) {
	err = r.use(func(f vfs.File) (err error) {
		n, err = f.ReadAt(p, offset)
		return err
	})
	return n, err
}

func (r *reopener) Read(p []byte) (int, error) {
	n, err := r.ReadAt(p, r.offset)
	r.offset += int64(n)
	return n, err
}

func (r *reopener) Stat() (info vfs.FileInfo, err error) {
	err = r.use(func(f vfs.File) (err error) {
		info, err = f.Stat()
		return err
	})
	return info, err
}

func (r *reopener) Prefetch(offset, length int64) error {
	return r.use(func(f vfs.File) error { return f.Prefetch(offset, length) })
}

func (r *reopener) Fd() uintptr                        { return vfs.InvalidFd }
func (r *reopener) Write([]byte) (int, error)          { return 0, errors.ErrUnsupported }
func (r *reopener) WriteAt([]byte, int64) (int, error) { return 0, errors.ErrUnsupported }
func (r *reopener) Preallocate(int64, int64) error     { return errors.ErrUnsupported }
func (r *reopener) Sync() error                        { return errors.ErrUnsupported }
func (r *reopener) SyncData() error                    { return errors.ErrUnsupported }
func (r *reopener) SyncTo(int64) (bool, error)         { return false, errors.ErrUnsupported }
