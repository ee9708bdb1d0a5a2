package broadcast

import (
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/sys/disk"
)

// entryOverhead is what an entry is charged beside its data, so that bounds in
// bytes bound the number of entries too.
const entryOverhead = 128

// truncationRest after a truncation, a smaller surplus is worth a checkpoint too.
const truncationRest = time.Minute

// The methods up to lastIndex keep the in-memory index of the log, and need l.mu.

func (l *Log) last() uint64 { return l.base.index + uint64(len(l.slots)) }

// bytesThrough returns the size of the log up to an index from base to last.
func (l *Log) bytesThrough(index uint64) int64 {
	if index == l.base.index {
		return l.baseBytes
	}
	return l.slots[index-l.base.index-1].end
}

func (l *Log) addSlot(e *pb.Entry) {
	l.slots = append(l.slots, slot{term: e.GetTerm(), end: l.bytesThrough(l.last()) + int64(len(e.GetData())) + entryOverhead})
}

func (l *Log) trimTail() {
	for len(l.tail) > len(l.slots) || len(l.tail) > 1 && l.bytesThrough(l.last())-l.bytesThrough(l.last()-uint64(len(l.tail))) > tailBytes {
		l.tail[0] = nil
		l.tail = l.tail[1:]
	}
}

// surplus returns how many entries, up to index, can go and leave keepBytes.
func (l *Log) surplus(index uint64, keepBytes int64) int {
	total := l.bytesThrough(l.last())
	return sort.Search(len(l.slots), func(i int) bool { return l.base.index+uint64(i) >= index || total-l.slots[i].end < keepBytes })
}

func (l *Log) lastIndex() uint64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.last()
}

// remember makes saved entries readable.
func (l *Log) remember(entries []*pb.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		replaced := int(l.last() + 1 - e.GetIndex()) // by a new leader, in an uncommitted suffix
		l.slots = l.slots[:len(l.slots)-replaced]
		l.tail = append(l.tail[:max(0, len(l.tail)-replaced)], e)
		l.addSlot(e)
	}
	l.trimTail()
}

// overgrown reports whether it is time to cut the log back to keepBytes: when it
// has doubled, or has grown by an eighth and is in no hurry to double.
func (l *Log) overgrown(keepBytes int64) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	surplus := l.bytesThrough(l.last()) - l.baseBytes - keepBytes
	share := 1 - l.haste
	return float64(surplus) >= share*float64(keepBytes) || surplus >= keepBytes/8 && time.Since(l.baseSince).Seconds() >= share*truncationRest.Seconds()
}

// idlesSpace reports whether the log may hold spare space, and grows too slowly to need it.
func (l *Log) idlesSpace() bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return !l.tidy && time.Since(l.baseSince) > truncationRest
}

// drawHaste returns how much earlier than due, as a share, to truncate next. The cores
// have the same log, and would otherwise all take checkpoints and flush at once.
func drawHaste() float64 { return 0.45 * rand.Float64() }

// canForget reports whether forget would drop anything.
func (l *Log) canForget(index uint64, keepBytes int64) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.surplus(index, keepBytes) > 0
}

// forget makes entries up to index unreadable, keeping at least keepBytes, and
// returns the new base.
func (l *Log) forget(index uint64, keepBytes int64) mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := l.surplus(index, keepBytes); n > 0 {
		l.base, l.baseBytes = mark{l.base.index + uint64(n), l.slots[n-1].term}, l.slots[n-1].end
		l.slots, l.baseSince, l.haste, l.tidy = l.slots[n:], time.Now(), drawHaste(), false
		l.trimTail()
	}
	return l.base
}

// Bytes returns the size of the entries that the log holds.
func (l *Log) Bytes() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.bytesThrough(l.last()) - l.baseBytes
}

func (l *Log) baseMark() mark {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.base
}

func (l *Log) term(index uint64) (uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	switch {
	case index < l.base.index:
		return 0, raft.ErrCompacted
	case index == l.base.index:
		return l.base.term, nil
	case index > l.last():
		return 0, raft.ErrUnavailable
	}
	return l.slots[index-l.base.index-1].term, nil
}

// entries returns entries from lo up to hi, exclusive: as many as fit maxBytes,
// and at least one.
func (l *Log) entries(lo, hi, maxBytes uint64) ([]*pb.Entry, error) {
	found, hi, err := l.fromTail(lo, hi, int64(min(maxBytes, math.MaxInt64)))
	if err != nil || found != nil {
		return found, err
	}
	err = l.scan(lo, hi, func(e *pb.Entry) bool {
		found = append(found, e)
		return true
	})
	if err == nil && uint64(len(found)) == hi-lo {
		return found, nil
	}
	if lo <= l.baseMark().index { // truncated meanwhile
		return nil, raft.ErrCompacted
	}
	l.dir.FS.Halt(disk.Corruptf("%s: entries %d to %d are incomplete: %v", l.path, lo, hi-1, err))
	panic("unreachable")
}

// fromTail limits hi to maxBytes, and returns the entries if they are in memory.
func (l *Log) fromTail(lo, hi uint64, maxBytes int64) ([]*pb.Entry, uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if lo <= l.base.index {
		return nil, 0, raft.ErrCompacted
	}
	if hi > l.last()+1 {
		return nil, 0, raft.ErrUnavailable
	}
	before := l.bytesThrough(lo - 1)
	fit := sort.Search(int(hi-lo), func(i int) bool { return i > 0 && l.bytesThrough(lo+uint64(i))-before > maxBytes })
	hi = lo + uint64(fit)
	if first := l.last() + 1 - uint64(len(l.tail)); lo >= first {
		return append([]*pb.Entry{}, l.tail[lo-first:hi-first]...), hi, nil
	}
	return nil, hi, nil
}

func (l *Log) scan(lo, hi uint64, visit func(*pb.Entry) bool) error {
	l.scanning.RLock()
	defer l.scanning.RUnlock()
	return l.store.scan(lo, hi, visit)
}

// storage is the log as Raft sees it. Raft calls it with the node's lock held.
type storage struct{ node *Node }

func (s storage) InitialState() (*pb.HardState, *pb.ConfState, error) {
	return s.node.hardState(), confState(&s.node.members), nil
}

func (s storage) Entries(lo, hi, maxSize uint64) ([]*pb.Entry, error) {
	return s.node.log.entries(lo, hi, maxSize)
}

func (s storage) Term(index uint64) (uint64, error) { return s.node.log.term(index) }
func (s storage) LastIndex() (uint64, error)        { return s.node.log.lastIndex(), nil }
func (s storage) FirstIndex() (uint64, error)       { return s.node.log.baseMark().index + 1, nil }

// Snapshot only tells Raft that there is state to send. The transfer replaces
// this description with that of the state it really sends.
func (s storage) Snapshot() (*pb.Snapshot, error) {
	base := s.node.log.baseMark()
	if base.index == 0 {
		return nil, raft.ErrSnapshotTemporarilyUnavailable
	}
	return describe(base, &s.node.members), nil
}
