package disk

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Record is a record as opening finds it.
type Record struct {
	Place Place
	Data  []byte
}

// OpenJournal opens the journal in the directory at path, and passes each of its batches
// to replay, whose error counts as damage. Create replaces any journal that is there.
// Other files in the directory are left alone.
func (g *Guard) OpenJournal(path string, access Access, replay func(batch []Record) error) (*Journal, error) {
	j := &Journal{guard: g, path: path, fileBytes: journalFileBytes, w: codec.NewWriter(nil)}
	var err error
	if access == Create {
		err = errors.Join(g.MkdirAll(path, 0o700), g.removeFrom(path, isJournalFile))
	} else {
		var newest lastBatch
		if newest, err = j.load(replay); err != nil {
			return nil, Corruptf("%s: %v", path, err)
		}
		if access == Inspect {
			return j, nil
		}
		err = j.settle(newest)
	}
	if err != nil {
		return nil, err
	}
	j.receipt, err = g.openReceipt(g.PathJoin(path, journalReceipt))
	return j, err
}

// isJournalFile reports whether a file in a journal's directory belongs to the journal.
func isJournalFile(name string) bool {
	return name == journalReceipt || parseJournalFile(strings.TrimSuffix(name, spareSuffix)) != nil
}

// removeFrom removes the files in a directory whose names match, durably.
func (g *Guard) removeFrom(dir string, match func(name string) bool) error {
	names, err := g.List(dir)
	for _, name := range names {
		if match(name) {
			err = errors.Join(err, g.RemoveAll(g.PathJoin(dir, name)))
		}
	}
	g.syncDir(dir)
	return err
}

// lastBatch is the newest whole batch, as it is in its file.
type lastBatch struct {
	start   Place
	content []byte
}

// load replays the files. A batch is synced before the next is written, so only the very
// last can be torn. Damage that another batch follows, or that the receipt covers, is not that.
func (j *Journal) load(replay func([]Record) error) (newest lastBatch, err error) {
	files := storeFS{Guard: j.guard}
	names, err := files.List(j.path)
	if err != nil {
		return newest, err
	}
	slices.Sort(names)
	for _, name := range names {
		file := parseJournalFile(name)
		if file == nil {
			continue
		}
		if len(j.files) > 0 && file.first != j.next {
			return newest, fmt.Errorf("what comes between %s and %s is missing or damaged", j.files[len(j.files)-1].name(), name)
		}
		j.files, j.next = append(j.files, file), file.first
		if err := j.loadFile(file, replay, &newest); err != nil {
			return newest, err
		}
	}
	synced, err := readReceipt(files, j.guard.PathJoin(j.path, journalReceipt))
	switch {
	case err != nil:
	case newest.content == nil:
		err = errors.New("its files, named *.journal, are missing or damaged")
	case j.next < synced:
		err = fmt.Errorf("its last %d synced batches are lost: a file named *.journal is missing, cut short or damaged", synced-j.next)
	}
	return newest, err
}

func (j *Journal) loadFile(file *journalFile, replay func([]Record) error, newest *lastBatch) error {
	info, err := storeFS{Guard: j.guard}.Stat(j.pathOf(file))
	if err != nil {
		return err
	}
	content, err := j.readSpan(file, 0, min(info.Size(), math.MaxInt32))
	if err != nil {
		return err
	}
	var batch []Record
	for offset := 0; ; {
		record := file.recordAt(content[offset:])
		if record == nil || record.batch() != j.next {
			if file.hasBatchAfter(content[offset:], j.next) {
				return j.damagedAt(file, offset)
			}
			return nil
		}
		batch = append(batch, Record{Place{file, uint32(offset), uint32(len(record))}, record.data()})
		if offset += len(record); record.ends() {
			if err := replay(batch); err != nil {
				return err
			}
			*newest = lastBatch{batch[0].Place, content[batch[0].Place.offset:offset]}
			j.next, batch = j.next+1, batch[:0]
		}
	}
}

// settle makes what was loaded durable, and removes the spares and any file without a batch.
// The last batch is written again: if its sync failed, only the system's cache may have it.
func (j *Journal) settle(newest lastBatch) error {
	f, err := j.guard.OpenReadWrite(j.pathOf(newest.start.file), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(writeSynced(f, newest.content, int64(newest.start.offset)), f.Close()); err != nil {
		return err
	}
	j.files = j.files[:slices.Index(j.files, newest.start.file)+1]
	return j.guard.removeFrom(j.path, func(name string) bool {
		file := parseJournalFile(name)
		return strings.HasSuffix(name, spareSuffix) || file != nil && file.first >= j.next
	})
}
