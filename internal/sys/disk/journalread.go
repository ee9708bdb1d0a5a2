package disk

import (
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Read visits the records at some places, which are in the order of their writing, until
// visit returns false. The data is the visitor's to keep. An error means that a record
// has been dropped, or else is damaged.
func (j *Journal) Read(places []Place, visit func(data []byte) bool) error {
	for len(places) > 0 {
		first, count := places[0], 1
		for count < len(places) && places[count].file == first.file {
			count++
		}
		last := places[count-1]
		span, err := j.readSpan(first.file, int64(first.offset), int64(last.offset+last.size))
		if err != nil {
			return err
		}
		for _, place := range places[:count] {
			record := first.file.recordAt(span[place.offset-first.offset:])
			if len(record) != int(place.size) {
				return j.damagedAt(place.file, int(place.offset))
			}
			if !visit(record.data()) {
				return nil
			}
		}
		places = places[count:]
	}
	return nil
}

func (j *Journal) damagedAt(file *journalFile, offset int) error {
	return fmt.Errorf("%s is damaged at byte %d", file.name(), offset)
}

// readSpan halts at any error but that the bytes are not there.
func (j *Journal) readSpan(file *journalFile, from, to int64) ([]byte, error) {
	path, span, n := j.pathOf(file), make([]byte, to-from), 0
	f, err := j.guard.readers.reopening(func() (vfs.File, error) { return j.guard.FS.Open(path) })
	if err == nil {
		n, err = f.ReadAt(span, from)
		err = errors.Join(err, f.Close())
	}
	switch {
	case err != nil && !missing(err) && !errors.Is(err, io.EOF):
		j.guard.Halt(explain("read", path, err))
	case n < len(span):
		return nil, fmt.Errorf("%s is missing, or ends before byte %d", file.name(), to)
	}
	return span, nil
}
