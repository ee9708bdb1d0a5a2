package disk

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// A file takes batches until it has journalFileBytes.
	journalFileBytes = 8 * units.MiB
	// A file that must grow is filled with zeros to twice its size, by at most maxPadBytes.
	maxPadBytes = units.MiB
	// keptBufferBytes is the largest buffer that is kept for the next batch.
	keptBufferBytes = 2 * units.MiB
)

const journalReceipt = "RECEIPT"

// Journal is a sequence of batches of records, in a few large files. A batch is written
// once, and after a crash it is there whole or not at all. Only the oldest can be dropped.
//
// A sync is cheapest where the file already has blocks. So files are padded ahead of
// their batches, and dropped ones are kept as spares and overwritten.
//
// Append is for one goroutine at a time, and so is Drop. Read is safe at any time.
type Journal struct {
	guard     *Guard
	path      string
	fileBytes int64 // journalFileBytes, but for tests

	// These belong to Append.
	next         uint64       // the number of the next batch
	current      *journalFile // nil until the first batch since opening
	out          vfs.File
	offset, size int64
	w            *codec.Writer
	receipt      *receipt

	mu     sync.Mutex
	files  []*journalFile
	spares []spare
}

type spare struct {
	path string
	size int64
}

// Place is where a record is.
type Place struct {
	file         *journalFile
	offset, size uint32
}

// Append makes a batch of one or more records durable, and returns their places.
func (j *Journal) Append(records ...codec.Encodable) ([]Place, error) {
	if j.current == nil || j.offset >= j.fileBytes {
		if err := j.startFile(); err != nil {
			return nil, err
		}
	}
	places := make([]Place, len(records))
	j.w.Buf = j.w.Buf[:0]
	for i, record := range records {
		start := len(j.w.Buf)
		j.current.appendRecord(j.w, j.next, i == len(records)-1, record)
		places[i] = Place{j.current, uint32(j.offset) + uint32(start), uint32(len(j.w.Buf) - start)}
	}
	end := j.offset + int64(len(j.w.Buf))
	if end > math.MaxInt32 {
		return nil, fmt.Errorf("cannot write %v to %s at once", units.Bytes(len(j.w.Buf)), j.path)
	}
	if end > j.size {
		j.size = max(end, min(2*end, end+maxPadBytes, j.fileBytes))
		j.w.Buf = append(j.w.Buf, make([]byte, j.size-end)...)
	}
	if err := writeSynced(j.out, j.w.Buf, j.offset); err != nil {
		return nil, err
	}
	if j.offset, j.next = end, j.next+1; cap(j.w.Buf) > keptBufferBytes {
		j.w.Buf = nil
	}
	return places, j.receipt.write(j.next)
}

func writeSynced(f vfs.File, data []byte, offset int64) error {
	if _, err := f.WriteAt(data, offset); err != nil {
		return err
	}
	return f.SyncData()
}

// startFile moves on to a spare, or to a new file. No file is added to after a restart,
// since the remains of a torn batch there could pass for a part of the next.
func (j *Journal) startFile() (err error) {
	if err := j.closeFile(); err != nil {
		return err
	}
	file := &journalFile{first: j.next, salt: rand.Uint64()}
	var reused spare
	j.mu.Lock()
	if j.files = append(j.files, file); len(j.spares) > 0 {
		reused, j.spares = j.spares[0], j.spares[1:]
	}
	j.mu.Unlock()
	if reused.path == "" {
		j.out, err = j.guard.Create(j.pathOf(file), vfs.WriteCategoryUnspecified)
	} else if err = j.guard.Rename(reused.path, j.pathOf(file)); err == nil {
		j.out, err = j.guard.OpenReadWrite(j.pathOf(file), vfs.WriteCategoryUnspecified)
	}
	j.current, j.offset, j.size = file, 0, reused.size
	j.guard.syncDir(j.path)
	return err
}

// Drop gives up the files before that of a record, and keeps up to spareBytes of them for reuse.
func (j *Journal) Drop(before Place, spareBytes int64) error {
	for file := j.takeFileBefore(before.file); file != nil; file = j.takeFileBefore(before.file) {
		path := j.pathOf(file) + spareSuffix
		if err := j.guard.Rename(j.pathOf(file), path); err != nil {
			return err
		}
		j.guard.syncDir(j.path) // each is gone before the next goes, so a gap always means damage
		info, err := storeFS{Guard: j.guard}.Stat(path)
		if err != nil {
			return err
		}
		j.mu.Lock()
		j.spares = append(j.spares, spare{path, info.Size()})
		j.mu.Unlock()
	}
	for _, s := range j.takeSparesBeyond(spareBytes) {
		_ = j.guard.Remove(s.path) // opening tries again
	}
	return nil
}

func (j *Journal) takeFileBefore(kept *journalFile) (file *journalFile) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.files[0].first < kept.first {
		file, j.files = j.files[0], j.files[1:]
	}
	return file
}

func (j *Journal) takeSparesBeyond(spareBytes int64) (surplus []spare) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var kept []spare
	for _, s := range j.spares {
		if s.size >= j.fileBytes && s.size <= min(2*j.fileBytes, spareBytes) {
			kept, spareBytes = append(kept, s), spareBytes-s.size
		} else {
			surplus = append(surplus, s)
		}
	}
	j.spares = kept
	return surplus
}

func (j *Journal) pathOf(file *journalFile) string { return j.guard.PathJoin(j.path, file.name()) }

func (j *Journal) closeFile() (err error) {
	if j.out != nil {
		err = j.out.Close()
	}
	j.out = nil
	return err
}

// Close closes the files.
func (j *Journal) Close() error { return errors.Join(j.closeFile(), j.receipt.close()) }
