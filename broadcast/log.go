package broadcast

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"sync"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// tailBytes of the newest entries are kept in memory too, for followers.
const tailBytes = 8 * units.MiB

// Log is a core's Raft log and vote.
type Log struct {
	dir  *disk.Dir
	path string

	// Any one of the next three locks keeps store from being replaced. They are taken in this order.
	reclaiming sync.Mutex
	writing    sync.Mutex // held for a whole write; guards meta
	scanning   sync.RWMutex
	store      logStore
	meta       logMeta

	mu        sync.RWMutex
	base      mark
	baseBytes int64
	baseSince time.Time   // when the log was opened or last truncated
	haste     float64     // see drawHaste
	tidy      bool        // nothing has been dropped since all spare space was freed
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
	l := &Log{dir: dir, path: dir.Join(disk.LogDir), baseSince: time.Now(), haste: drawHaste()}
	var err error
	if dir.Current().Format == cluster.Format1 {
		l.store, l.meta, err = openPebbleStore(dir.FS, l.path, access, log)
	} else {
		l.store, l.meta, err = openJournalStore(dir.FS, l.path, access)
	}
	if err != nil {
		return nil, err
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
	l.base = l.meta.base
	err := l.scan(l.base.index+1, math.MaxUint64, func(e *pb.Entry) bool {
		l.addSlot(e)
		return true
	})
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

// write makes some entries durable together with the current meta. The caller holds l.writing.
func (l *Log) write(entries ...*pb.Entry) error {
	after := &summary{l.meta, l.lastIndex()}
	if len(entries) > 0 {
		after.last = entries[len(entries)-1].GetIndex()
	}
	if err := l.store.write(entries, after); err != nil {
		return err
	}
	l.remember(entries)
	return nil
}

// save makes the entries, term and vote of the given requests durable, with one fsync.
func (l *Log) save(requests []*pb.Message) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	var entries []*pb.Entry
	term, vote := l.meta.term, l.meta.vote
	for _, m := range requests {
		if m.Term != nil {
			l.meta.term, l.meta.vote, l.meta.commit = m.GetTerm(), m.GetVote(), max(l.meta.commit, m.GetCommit())
		}
		entries = append(entries, m.GetEntries()...)
	}
	if len(entries) == 0 && term == l.meta.term && vote == l.meta.vote {
		return nil
	}
	return l.write(entries...)
}

// syncCommit makes it durable that index is committed.
func (l *Log) syncCommit(index uint64) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.meta.commit = max(l.meta.commit, index)
	return l.write()
}

// announce records that the database is about to be replaced by the state at an entry.
func (l *Log) announce(at mark) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.meta.incoming = at
	return l.write()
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
	l.base, l.baseBytes, l.slots, l.tail, l.tidy = at, 0, nil, nil, false
	l.mu.Unlock()
	return l.write()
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
	return l.write()
}

// reclaim frees the space of what has been dropped, but for about spareBytes, which
// make the next writes cheaper.
func (l *Log) reclaim(ctx context.Context, spareBytes int64) error {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	l.mu.Lock()
	l.tidy = spareBytes == 0
	l.mu.Unlock()
	return l.store.reclaim(ctx, spareBytes)
}

// DiskBytes returns the space that the log's files take.
func (l *Log) DiskBytes() uint64 { return l.dir.FS.DirBytes(l.path) }

// Close closes the store.
func (l *Log) Close() error { return l.store.Close() }
