package broadcast

import (
	"bytes"
	"errors"
	"log/slog"
	"math"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

var quiet = slog.New(slog.DiscardHandler)

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// openLog opens the log on fs for a database that has applied the given entry.
func openLog(fs vfs.FS, access disk.Access, applied mark) (*Log, error) {
	dir, err := disk.OpenDir(disk.NewGuard(fs), "/")
	if err != nil {
		return nil, err
	}
	l, err := OpenLog(dir, access, applied.index, applied.term, quiet)
	return l, errors.Join(err, dir.Close())
}

func createLog(t failer, format cluster.Format, fs vfs.FS) *Log {
	dir := &disk.Dir{FS: disk.NewGuard(fs), Path: "/"}
	dir.Identity.Format = format
	l, err := OpenLog(dir, disk.Create, 1, 1, quiet)
	must(t, errors.Join(err, dir.SetIdentity(dir.Identity)))
	return l
}

func appendRequest(term, vote, commit uint64, entries ...*pb.Entry) *pb.Message {
	return &pb.Message{Term: new(term), Vote: new(vote), Commit: new(commit), Entries: entries}
}

func newEntry(index, term uint64, data []byte) *pb.Entry {
	return &pb.Entry{Index: new(index), Term: new(term), Type: pb.EntryNormal.Enum(), Data: data}
}

// logModel is a log, beside a slice that says what it must hold.
type logModel struct {
	fs  *vfs.MemFS
	log *Log

	base               mark
	entries            []*pb.Entry
	term, vote, commit uint64
	// durable is the last entry that the database would have after a crash,
	// and syncedCommit the least commit index that the log would.
	durable      mark
	syncedCommit uint64
}

func (m *logModel) last() uint64 { return m.base.index + uint64(len(m.entries)) }

func (m *logModel) mark(index uint64) mark {
	if index == m.base.index {
		return m.base
	}
	return mark{index, m.entries[index-m.base.index-1].GetTerm()}
}

func charge(entries []*pb.Entry) (total int64) {
	for _, e := range entries {
		total += int64(len(e.GetData())) + entryOverhead
	}
	return total
}

// save writes a few requests at once. Any of them may come from a new leader that
// overwrites what is not committed.
func (m *logModel) save(t *rapid.T) {
	var requests []*pb.Message
	for range rapid.IntRange(1, 3).Draw(t, "requests") {
		from, count := m.last()+1, rapid.IntRange(0, 5).Draw(t, "entries")
		if rapid.Bool().Draw(t, "new term") {
			m.term, m.vote = m.term+1, 0
			if count > 0 {
				from = rapid.Uint64Range(m.commit+1, from).Draw(t, "from")
			}
		}
		if m.vote == 0 {
			m.vote = rapid.Uint64Range(0, 3).Draw(t, "vote")
		}
		var entries []*pb.Entry
		for i := range uint64(count) {
			size := rapid.SampledFrom([]int{0, 1, 10, 100, 1000, 5000}).Draw(t, "size")
			entries = append(entries, newEntry(from+i, m.term, bytes.Repeat([]byte{byte(from + i + 16*m.term)}, size)))
		}
		m.entries = append(m.entries[:from-m.base.index-1], entries...)
		m.commit = rapid.Uint64Range(m.commit, m.last()).Draw(t, "commit")
		requests = append(requests, appendRequest(m.term, m.vote, m.commit, entries...))
	}
	must(t, m.log.save(requests))
}

func (m *logModel) syncCommit(t *rapid.T) {
	must(t, m.log.syncCommit(m.commit))
	m.syncedCommit = m.commit
}

func (m *logModel) truncate(t *rapid.T) {
	m.durable = m.mark(rapid.Uint64Range(m.durable.index, m.commit).Draw(t, "checkpoint"))
	keep := rapid.Int64Range(0, 3000).Draw(t, "keep")
	before, could := m.base, m.log.canForget(m.durable.index, keep)
	must(t, m.log.truncate(m.durable.index, keep))
	if rapid.Bool().Draw(t, "reclaim") {
		must(t, m.log.reclaim(t.Context(), keep))
	}
	for m.base.index < m.durable.index && charge(m.entries[1:]) >= keep {
		m.base, m.entries = m.mark(m.base.index+1), m.entries[1:]
	}
	if could != (m.base != before) {
		t.Fatalf("canForget said %t, and the base went from %v to %v", could, before, m.base)
	}
}

// transfer installs a state, with or without a crash between its steps.
func (m *logModel) transfer(t *rapid.T) {
	at := mark{rapid.Uint64Range(m.commit+1, m.last()+5).Draw(t, "index"), m.term + 1}
	must(t, m.log.announce(at))
	crash := rapid.SampledFrom([]string{"never", "before the install", "after the install"}).Draw(t, "crash")
	if crash != "before the install" {
		m.base, m.durable, m.entries = at, at, nil
		m.term, m.vote, m.commit = at.term, 0, at.index
	}
	if crash == "never" {
		must(t, m.log.reset(at))
	} else {
		m.crash(t)
	}
}

func (m *logModel) convert(t *rapid.T) {
	if rapid.IntRange(0, 3).Draw(t, "hesitation") == 3 { // or format 1 would seldom last
		must(t, m.log.convert(cluster.Format2))
	}
}

func (m *logModel) crash(t *rapid.T) {
	m.fs = m.fs.CrashClone(vfs.CrashCloneCfg{})
	must(t, m.log.Close())
	inspected, err := openLog(m.fs, disk.Inspect, m.durable)
	must(t, err)
	must(t, inspected.Close())
	m.log, err = openLog(m.fs, disk.Use, m.durable)
	must(t, err)
	commit := m.log.meta.commit
	if commit < max(m.syncedCommit, m.durable.index) || commit > m.commit {
		t.Fatalf("commit index %d came back as %d; %d was synced and %d applied", m.commit, commit, m.syncedCommit, m.durable.index)
	}
	m.commit = commit
}

func (m *logModel) check(t *rapid.T) {
	l := m.log
	if l.baseMark() != m.base || l.lastIndex() != m.last() || l.Bytes() != charge(m.entries) || l.meta.term != m.term || l.meta.vote != m.vote {
		t.Fatalf("log is %v to %d, %d bytes, %+v; want %v to %d, %d bytes, term %d, vote %d",
			l.baseMark(), l.lastIndex(), l.Bytes(), l.meta, m.base, m.last(), charge(m.entries), m.term, m.vote)
	}
	for index := m.base.index; index <= m.last(); index++ {
		if term, err := l.term(index); err != nil || term != m.mark(index).term {
			t.Fatalf("entry %v has term %d, error %v", m.mark(index), term, err)
		}
	}
	_, before := l.term(m.base.index - 1)
	_, after := l.term(m.last() + 1)
	_, early := l.entries(m.base.index, m.last()+1, math.MaxUint64)
	_, late := l.entries(m.base.index+1, m.last()+2, math.MaxUint64)
	if !errors.Is(before, raft.ErrCompacted) || !errors.Is(early, raft.ErrCompacted) || !errors.Is(after, raft.ErrUnavailable) || !errors.Is(late, raft.ErrUnavailable) {
		t.Fatalf("before the log: %v, %v; after it: %v, %v", before, early, after, late)
	}
	if len(m.entries) == 0 {
		return
	}

	lo := rapid.IntRange(0, len(m.entries)-1).Draw(t, "lo")
	want := m.entries[lo:rapid.IntRange(lo+1, len(m.entries)).Draw(t, "hi")]
	limit := rapid.SampledFrom([]int64{0, 500, 5000, math.MaxInt64}).Draw(t, "limit")
	got, err := l.entries(want[0].GetIndex(), want[len(want)-1].GetIndex()+1, uint64(limit))
	must(t, err)
	for len(want) > 1 && charge(want) > limit {
		want = want[:len(want)-1]
	}
	if len(got) != len(want) {
		t.Fatalf("got %d entries, want %d", len(got), len(want))
	}
	for i, e := range want {
		if got[i].GetIndex() != e.GetIndex() || got[i].GetTerm() != e.GetTerm() || !bytes.Equal(got[i].GetData(), e.GetData()) {
			t.Fatalf("entry %d of term %d came back as %d of term %d, or with other data", e.GetIndex(), e.GetTerm(), got[i].GetIndex(), got[i].GetTerm())
		}
	}
}

var formats = []cluster.Format{cluster.Format1, cluster.Format2}

func TestLogAgreesWithAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := mark{1, 1}
		m := &logModel{fs: vfs.NewCrashableMem(), base: first, durable: first, term: 1, commit: 1}
		m.log = createLog(t, rapid.SampledFrom(formats).Draw(t, "format"), m.fs)
		t.Repeat(map[string]func(*rapid.T){
			"save": m.save, "save more": m.save, "sync commit": m.syncCommit, "truncate": m.truncate,
			"transfer": m.transfer, "crash": m.crash, "convert": m.convert, "": m.check,
		})
		must(t, m.log.Close())
	})
}

// logOf returns a log with entries 2 to last, all of term 2 and with the given data.
func logOf(t failer, fs vfs.FS, last uint64, data []byte) *Log {
	return logIn(t, cluster.NewestFormat, fs, last, data)
}

func logIn(t failer, format cluster.Format, fs vfs.FS, last uint64, data []byte) *Log {
	l := createLog(t, format, fs)
	for index := uint64(2); index <= last; index++ {
		must(t, l.save([]*pb.Message{appendRequest(2, 1, index-1, newEntry(index, 2, data))}))
	}
	return l
}

func TestOnlyTheTailStaysInMemory(t *testing.T) {
	data := bytes.Repeat([]byte("x"), tailBytes/4)
	l := logOf(t, vfs.NewMem(), 8, data)
	if held := charge(l.tail); held == 0 || held > tailBytes {
		t.Errorf("%d bytes are in memory; the limit is %d", held, tailBytes)
	}
	// This replaces more than the tail.
	must(t, l.save([]*pb.Message{appendRequest(3, 0, 2, newEntry(3, 3, []byte("new")))}))
	got, err := l.entries(2, l.lastIndex()+1, math.MaxUint64)
	if err != nil || len(got) != 2 || !bytes.Equal(got[0].GetData(), data) || string(got[1].GetData()) != "new" {
		t.Errorf("got %d entries, or the wrong ones; error %v", len(got), err)
	}
	must(t, l.Close())
}

func TestLogThatDoesNotFitIsRefused(t *testing.T) {
	keep := func(*Log) error { return nil }
	for name, c := range map[string]struct {
		applied mark
		damage  func(*Log) error
	}{
		"database ahead of the log":   {mark{7, 2}, keep},
		"database of another term":    {mark{4, 3}, keep},
		"database behind the log":     {mark{2, 2}, func(l *Log) error { return l.truncate(4, 0) }},
		"state that nobody announced": {mark{9, 3}, func(l *Log) error { return l.announce(mark{8, 3}) }},
		"commit index past the end":   {mark{2, 2}, func(l *Log) error { return l.syncCommit(7) }},
	} {
		t.Run(name, func(t *testing.T) {
			fs := vfs.NewMem()
			l := logOf(t, fs, 6, nil)
			must(t, errors.Join(c.damage(l), l.Close()))
			if _, err := openLog(fs, disk.Inspect, c.applied); !errors.Is(err, disk.ErrCorrupt) {
				t.Fatalf("error is %v", err)
			}
		})
	}
}
