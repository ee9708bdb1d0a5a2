package broadcast

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// tailBytes of the newest entries are kept in memory too, for followers.
const tailBytes = 8 * units.MiB

const memTableBytes = 8 * units.MiB

// The log's keys are 'e' and a big-endian index for [term, type, data], and
// "m" for the logMeta.
var metaKey = []byte("m")

func entryKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'e'}, index) }

// mark identifies an entry.
type mark struct{ index, term uint64 }

type logMeta struct {
	term, vote, commit uint64
	// base is the entry before the first one stored.
	base mark
	// incoming is set while a state transfer replaces the database. The two
	// stores cannot change atomically, so this tells a restart how to go on.
	incoming mark
}

func (m *logMeta) fields() []*uint64 {
	return []*uint64{&m.term, &m.vote, &m.commit, &m.base.index, &m.base.term, &m.incoming.index, &m.incoming.term}
}

func (m *logMeta) Encode(w *codec.Writer) {
	w.Array(len(m.fields()))
	for _, field := range m.fields() {
		w.Uint(*field)
	}
}

func (m *logMeta) Decode(r *codec.Reader) {
	extra := r.Struct(len(m.fields()))
	for _, field := range m.fields() {
		*field = r.Uint()
	}
	r.Skip(extra)
}

// Log is a core's Raft log and vote, in Pebble.
type Log struct {
	db   *pebble.DB
	fs   *disk.Guard
	path string

	reclaiming sync.Mutex // taken before writing

	writing   sync.Mutex      // held for a whole write; guards committer, meta and w
	committer *disk.Committer // nil while the log is only inspected
	meta      logMeta
	w         *codec.Writer

	mu        sync.RWMutex
	base      mark
	baseBytes int64
	baseSince time.Time   // when the log was opened or last truncated
	haste     float64     // see drawHaste
	slots     []slot      // one for each entry after base
	tail      []*pb.Entry // the last entries
}

type slot struct {
	term uint64
	end  int64 // the size of the log up to and including this entry
}

// OpenLog opens the log in dir. A new one starts after the entry with the given
// index and term. An existing one must continue from that entry, which is the
// last that the database has applied.
func OpenLog(dir *disk.Dir, access disk.Access, index, term uint64, log *slog.Logger) (*Log, error) {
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
	l := &Log{fs: dir.FS, path: dir.Join(disk.LogDir), w: codec.NewWriter(nil), baseSince: time.Now(), haste: drawHaste()}
	var err error
	if l.db, err = dir.FS.OpenPebble(l.path, access, opts, log); err != nil {
		return nil, err
	}
	if access != disk.Inspect {
		if l.committer, err = l.fs.NewCommitter(l.db, l.path); err != nil {
			return nil, errors.Join(err, l.db.Close())
		}
	}
	applied := mark{index, term}
	if access == disk.Create {
		err = l.reset(applied)
	} else if err = l.load(); err == nil {
		err = l.align(applied, access)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Log) load() error {
	value, closer, err := l.db.Get(metaKey)
	if err == nil {
		err = errors.Join(codec.Unmarshal(value, &l.meta), closer.Close())
	}
	if err == nil {
		l.base = l.meta.base
		err = l.scan(l.base.index+1, math.MaxUint64, func(e *pb.Entry) bool {
			l.addSlot(e)
			return true
		})
	}
	if err != nil {
		return disk.Corruptf("%s: %v", l.path, err)
	}
	return nil
}

func (l *Log) align(applied mark, access disk.Access) error {
	if applied.index != 0 && l.meta.incoming == applied {
		if access == disk.Inspect {
			return nil
		}
		return l.reset(applied)
	}
	last := l.lastIndex()
	if term, err := l.term(applied.index); err != nil || term != applied.term || l.meta.commit > last {
		return disk.Corruptf("%s holds entries %d to %d and claims %d, but the database continues from entry %d of term %d",
			l.path, l.base.index+1, last, l.meta.commit, applied.index, applied.term)
	}
	// The commit index is stored only along with other changes.
	l.meta.commit, l.meta.incoming = max(l.meta.commit, applied.index), mark{}
	return nil
}

// write makes a batch durable together with the current meta. The caller holds l.writing.
func (l *Log) write(fill func(b *pebble.Batch) error) error {
	b := l.db.NewBatch()
	err := fill(b)
	l.w.Buf = l.w.Buf[:0]
	l.meta.Encode(l.w)
	if err = errors.Join(err, b.Set(metaKey, l.w.Buf, nil)); err == nil {
		err = l.committer.Commit(b)
	}
	if cap(l.w.Buf) > units.MiB {
		l.w.Buf = nil
	}
	return errors.Join(err, b.Close())
}

func nothing(*pebble.Batch) error { return nil }

// save makes the entries, term and vote of the given requests durable, with one fsync.
func (l *Log) save(requests []*pb.Message) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	mustSync := false
	for _, m := range requests {
		if m.Term != nil {
			mustSync = mustSync || m.GetTerm() != l.meta.term || m.GetVote() != l.meta.vote
			l.meta.term, l.meta.vote, l.meta.commit = m.GetTerm(), m.GetVote(), max(l.meta.commit, m.GetCommit())
		}
		mustSync = mustSync || len(m.GetEntries()) > 0
	}
	if !mustSync {
		return nil
	}

	last := l.lastIndex()
	err := l.write(func(b *pebble.Batch) (err error) {
		for _, m := range requests {
			for _, e := range m.GetEntries() {
				if e.GetIndex() <= last { // a new leader overwrites an uncommitted suffix
					err = errors.Join(err, b.DeleteRange(entryKey(e.GetIndex()), entryKey(last+1), nil))
				}
				last = e.GetIndex()
				l.w.Buf = l.w.Buf[:0]
				l.w.Array(3)
				l.w.Uint(e.GetTerm())
				l.w.Uint(uint64(e.GetType()))
				l.w.Bytes(e.GetData())
				err = errors.Join(err, b.Set(entryKey(last), l.w.Buf, nil))
			}
		}
		return err
	})
	if err == nil {
		l.remember(requests)
	}
	return err
}

// syncCommit makes it durable that index is committed.
func (l *Log) syncCommit(index uint64) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.meta.commit = max(l.meta.commit, index)
	return l.write(nothing)
}

// announce records that the database is about to be replaced by the state at an entry.
func (l *Log) announce(at mark) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.meta.incoming = at
	return l.write(nothing)
}

// reset empties the log, which then continues from the given entry.
func (l *Log) reset(at mark) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.meta.term < at.term {
		l.meta.term, l.meta.vote = at.term, 0
	}
	l.meta.commit, l.meta.base, l.meta.incoming = at.index, at, mark{}
	l.mu.Lock()
	l.base, l.baseBytes, l.slots, l.tail = at, 0, nil, nil
	l.mu.Unlock()
	return l.write(func(b *pebble.Batch) error { return b.DeleteRange(entryKey(0), entryKey(math.MaxUint64), nil) })
}

// truncate drops entries up to index at most, and leaves at least keepBytes.
// The database must have made everything up to index durable.
func (l *Log) truncate(index uint64, keepBytes int64) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	from := l.meta.base.index
	if l.meta.base = l.forget(index, keepBytes); l.meta.base.index == from {
		return nil
	}
	l.meta.commit = max(l.meta.commit, l.meta.base.index)
	return l.write(func(b *pebble.Batch) error {
		return b.DeleteRange(entryKey(from), entryKey(l.meta.base.index+1), nil)
	})
}

// reclaim frees the space of what has been truncated. Left to itself, Pebble would let
// several times the log's size lie dead in its lowest level.
func (l *Log) reclaim(ctx context.Context) error {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	if err := l.db.Compact(ctx, entryKey(0), entryKey(l.baseMark().index+1), false); err != nil {
		return l.fs.HaltIfCorrupt(l.path, err)
	}
	// Reused write-ahead files make syncs cheaper, but would dwarf a log this short.
	if l.Bytes() < memTableBytes {
		l.writing.Lock()
		err := l.fs.EmptySpareWALs(l.db, l.path)
		l.writing.Unlock()
		if err != nil {
			return err
		}
	}
	return disk.AwaitDeletions(ctx, l.db)
}

// DiskBytes returns the space that the log's files take.
func (l *Log) DiskBytes() uint64 { return l.fs.DirBytes(l.path) }

// Close closes the store.
func (l *Log) Close() (err error) {
	if l.committer != nil {
		err = l.committer.Close()
	}
	return errors.Join(err, l.db.Close())
}
