package broadcast

import (
	"context"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// logStore is a log on disk. Which kind it is depends on the directory's format.
type logStore interface {
	// write makes some entries durable together with a summary. Each entry replaces
	// those from its index on, and those that the summary leaves out are dropped.
	write(entries []*pb.Entry, after *summary) error
	// scan visits the stored entries from lo up to hi, for as long as they are consecutive.
	scan(lo, hi uint64, visit func(*pb.Entry) bool) error
	// reclaim frees the space of what has been dropped, but for about spareBytes.
	reclaim(ctx context.Context, spareBytes int64) error
	Close() error
}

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

// summary is how a log stands after a write.
type summary struct {
	meta logMeta
	last uint64
}

func (s *summary) Encode(w *codec.Writer) {
	w.Array(2)
	s.meta.Encode(w)
	w.Uint(s.last)
}

func (s *summary) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	s.meta.Decode(r)
	s.last = r.Uint()
	r.Skip(extra)
}
