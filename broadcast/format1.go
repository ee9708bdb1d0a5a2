package broadcast

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const (
	memTableBytes = 8 * units.MiB
	// convertedBytes is about how much of a log is copied to a journal. Commits wait for that.
	convertedBytes = 16 * units.MiB
)

// Convert moves the core's directory to a format, before anything of that is stored in it.
func (n *Node) Convert(format cluster.Format) error {
	if format <= n.log.dir.Current().Format {
		return nil
	}
	// A state transfer that needs more of the log starts again, so that the copy is bounded.
	retain, limit := n.space.Load().RetainBytes, uint64(math.MaxUint64)
	n.step(func() { limit = n.raft.BasicStatus().Applied })
	_, err := n.cut(limit, min(retain, convertedBytes))
	if err == nil && retain < n.cfg.RetainBytes { // the disk has little room
		err = n.log.reclaim(context.WithoutCancel(n.ctx), 0)
	}
	if err != nil {
		return err
	}
	return n.log.convert(format)
}

// convert copies a log of format 1 to a journal in the same folder. The directory's format
// says which of the two counts, so a crash leaves one or the other.
func (l *Log) convert(format cluster.Format) error {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.dir.Current().Format != cluster.Format1 {
		return l.dir.Convert(format)
	}
	journal, _, err := openJournalStore(l.dir.FS, l.path, disk.Create)
	if err != nil {
		return err
	}
	if err = l.copyTo(journal); err == nil {
		err = l.dir.Convert(format)
	}
	if err != nil {
		return errors.Join(err, journal.Close())
	}
	l.scanning.Lock()
	old := l.store
	l.store = journal
	l.scanning.Unlock()
	return errors.Join(old.Close(), l.dir.RemoveOtherLog())
}

func (l *Log) copyTo(store logStore) error {
	copied := &summary{l.meta, l.meta.base.index}
	err := store.write(nil, copied)
	for last := l.lastIndex(); err == nil && copied.last < last; {
		var entries []*pb.Entry
		if entries, err = l.entries(copied.last+1, last+1, 4*units.MiB); err == nil {
			copied.last += uint64(len(entries))
			err = store.write(entries, copied)
		}
	}
	return err
}

// pebbleStore keeps a log as the release of format 1 does, so that a core can go back to
// that. Its keys are 'e' and a big-endian index for [term, type, data], and "m" for the logMeta.
type pebbleStore struct {
	db   *pebble.DB
	fs   *disk.Guard
	path string

	writing    sync.Mutex      // guards the rest
	committer  *disk.Committer // nil while the log is only inspected
	base, last uint64
	w          *codec.Writer
}

var metaKey = []byte("m")

func entryKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'e'}, index) }

func pebbleOptions() *pebble.Options {
	opts := &pebble.Options{
		MemTableSize:                memTableBytes,
		MemTableStopWritesThreshold: 4,
		CacheSize:                   units.MiB,
		L0CompactionThreshold:       40, // truncation comes first, and compacts
		L0StopWritesThreshold:       200,
	}
	// Entries are short-lived and rarely read. In blob files they are written once, and
	// deleted a file at a time: compactions copy only their keys.
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: 256, MaxBlobReferenceDepth: math.MaxInt32, RewriteMinimumAge: time.Hour, TargetGarbageRatio: 1}
	}
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	opts.Levels[0].BlockSize, opts.TargetFileSizes[0] = 64*units.KiB, 16*units.MiB
	return opts
}

func openPebbleStore(fs *disk.Guard, path string, access disk.Access, log *slog.Logger) (_ logStore, meta logMeta, err error) {
	s := &pebbleStore{fs: fs, path: path, w: codec.NewWriter(nil)}
	if s.db, err = fs.OpenPebble(path, access, pebbleOptions(), log); err != nil {
		return nil, meta, err
	}
	if access != disk.Inspect {
		s.committer, err = fs.NewCommitter(s.db, path)
	}
	if err == nil && access != disk.Create {
		if err = s.load(&meta); err != nil {
			err = disk.Corruptf("%s: %v", path, err)
		}
	}
	if err != nil {
		return nil, meta, errors.Join(err, s.Close())
	}
	return s, meta, nil
}

func (s *pebbleStore) load(meta *logMeta) error {
	value, closer, err := s.db.Get(metaKey)
	if err != nil {
		return err
	}
	if err := errors.Join(codec.Unmarshal(value, meta), closer.Close()); err != nil {
		return err
	}
	s.base, s.last = meta.base.index, meta.base.index
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: entryKey(s.base + 1), UpperBound: entryKey(math.MaxUint64)})
	if err != nil {
		return err
	}
	if it.Last() && len(it.Key()) == len(entryKey(0)) {
		s.last = binary.BigEndian.Uint64(it.Key()[1:])
	}
	return it.Close()
}

func (s *pebbleStore) write(entries []*pb.Entry, after *summary) (err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	b := s.db.NewBatch()
	drop := func(from, through uint64) {
		if from <= through {
			err = errors.Join(err, b.DeleteRange(entryKey(from), entryKey(through+1), nil))
		}
	}
	for _, e := range entries {
		drop(e.GetIndex(), s.last)
		s.last, s.w.Buf = e.GetIndex(), s.w.Buf[:0]
		s.w.Array(3)
		s.w.Uint(e.GetTerm())
		s.w.Uint(uint64(e.GetType()))
		s.w.Bytes(e.GetData())
		err = errors.Join(err, b.Set(entryKey(s.last), s.w.Buf, nil))
	}
	drop(s.base+1, after.meta.base.index)
	drop(after.last+1, s.last)
	s.base, s.last, s.w.Buf = after.meta.base.index, after.last, s.w.Buf[:0]
	after.meta.Encode(s.w)
	if err = errors.Join(err, b.Set(metaKey, s.w.Buf, nil)); err == nil {
		err = s.committer.Commit(b)
	}
	if cap(s.w.Buf) > units.MiB {
		s.w.Buf = nil
	}
	return errors.Join(err, b.Close())
}

func (s *pebbleStore) scan(lo, hi uint64, visit func(*pb.Entry) bool) error {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: entryKey(lo), UpperBound: entryKey(hi)})
	if err != nil {
		return err
	}
	r := codec.NewReader(nil)
	for ok := it.First(); ok; ok = it.Next() {
		if !bytes.Equal(it.Key(), entryKey(lo)) {
			err = fmt.Errorf("entry %d is missing", lo)
			break
		}
		value, valueErr := it.ValueAndErr()
		r.Reset(value)
		r.Fail(valueErr)
		extra := r.Struct(3)
		e := &pb.Entry{Index: new(lo), Term: new(r.Uint()), Type: pb.EntryType(r.Int(math.MaxUint8)).Enum(), Data: bytes.Clone(r.Bytes())}
		r.Skip(extra)
		if err = r.Finish(); err != nil || !visit(e) {
			break
		}
		lo++
	}
	return errors.Join(err, it.Close())
}

// reclaim compacts, or Pebble would let several times the log's size lie dead in its lowest level.
func (s *pebbleStore) reclaim(ctx context.Context, spareBytes int64) error {
	s.writing.Lock()
	base := s.base
	s.writing.Unlock()
	if err := s.db.Compact(ctx, entryKey(0), entryKey(base+1), false); err != nil {
		return s.fs.HaltIfCorrupt(s.path, err)
	}
	if spareBytes < memTableBytes {
		s.writing.Lock()
		err := s.fs.EmptySpareWALs(s.db, s.path)
		s.writing.Unlock()
		if err != nil {
			return err
		}
	}
	return disk.AwaitDeletions(ctx, s.db)
}

func (s *pebbleStore) Close() (err error) {
	if s.committer != nil {
		err = s.committer.Close()
	}
	return errors.Join(err, s.db.Close())
}
