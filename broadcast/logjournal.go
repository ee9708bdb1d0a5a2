package broadcast

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// journalStore keeps a log in a journal. Each write is a batch: a record for each
// entry, and then a summary. Nothing is changed in place, so the last word counts.
type journalStore struct {
	journal *disk.Journal

	mu        sync.Mutex
	first     uint64 // the index of the entry at places[0]
	places    []disk.Place
	summaryAt disk.Place
}

// entryRecord is an entry's index, term, type and data.
type entryRecord struct{ *pb.Entry }

func (e entryRecord) Encode(w *codec.Writer) {
	w.Array(4)
	w.Uint(e.GetIndex())
	w.Uint(e.GetTerm())
	w.Uint(uint64(e.GetType()))
	w.Bytes(e.GetData())
}

func (e *entryRecord) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	e.Entry = &pb.Entry{Index: new(r.Uint()), Term: new(r.Uint()), Type: pb.EntryType(r.Int(math.MaxUint8)).Enum(), Data: r.Bytes()}
	r.Skip(extra)
}

func openJournalStore(fs *disk.Guard, path string, access disk.Access) (_ logStore, _ logMeta, err error) {
	s := &journalStore{}
	var newest summary
	s.journal, err = fs.OpenJournal(path, access, func(batch []disk.Record) error {
		entries, end := batch[:len(batch)-1], batch[len(batch)-1]
		for _, record := range entries {
			var e entryRecord
			if err := codec.Unmarshal(record.Data, &e); err != nil {
				return err
			}
			s.place(e.GetIndex(), record.Place)
		}
		err := codec.Unmarshal(end.Data, &newest)
		s.confine(&newest, end.Place)
		return err
	})
	if err != nil {
		return nil, logMeta{}, err
	}
	if base := newest.meta.base.index; base+uint64(len(s.places)) != newest.last {
		return nil, logMeta{}, errors.Join(disk.Corruptf("%s lacks some of entries %d to %d", path, base+1, newest.last), s.Close())
	}
	return s, newest.meta, nil
}

// The methods up to write need s.mu.

func (s *journalStore) end() uint64 { return s.first + uint64(len(s.places)) }

// place notes where an entry is, and forgets those that it replaces.
func (s *journalStore) place(index uint64, at disk.Place) {
	if index < s.first || index > s.end() {
		s.first, s.places = index, nil
	}
	s.places = append(s.places[:index-s.first], at)
}

// confine forgets the entries that a summary leaves out.
func (s *journalStore) confine(to *summary, at disk.Place) {
	lo := min(max(to.meta.base.index+1, s.first), s.end())
	hi := min(max(to.last+1, lo), s.end())
	s.first, s.places, s.summaryAt = lo, s.places[lo-s.first:hi-s.first], at
}

func (s *journalStore) write(entries []*pb.Entry, after *summary) error {
	records := make([]codec.Encodable, 0, len(entries)+1)
	for _, e := range entries {
		records = append(records, entryRecord{e})
	}
	places, err := s.journal.Append(append(records, after)...)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, e := range entries {
		s.place(e.GetIndex(), places[i])
	}
	s.confine(after, places[len(entries)])
	return nil
}

func (s *journalStore) scan(lo, hi uint64, visit func(*pb.Entry) bool) (err error) {
	var places []disk.Place
	s.mu.Lock()
	if hi = min(hi, s.end()); lo >= s.first && lo < hi {
		places = slices.Clone(s.places[lo-s.first : hi-s.first])
	}
	s.mu.Unlock()
	readErr := s.journal.Read(places, func(data []byte) bool {
		var e entryRecord
		if err = codec.Unmarshal(data, &e); err == nil && e.GetIndex() != lo {
			err = fmt.Errorf("entry %d is missing", lo)
		}
		lo++
		return err == nil && visit(e.Entry)
	})
	return errors.Join(err, readErr)
}

func (s *journalStore) reclaim(_ context.Context, spareBytes int64) error {
	s.mu.Lock()
	oldest := s.summaryAt
	if len(s.places) > 0 {
		oldest = s.places[0]
	}
	s.mu.Unlock()
	return s.journal.Drop(oldest, spareBytes)
}

func (s *journalStore) Close() error { return s.journal.Close() }
