package vnode

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/mvstore"
)

// oldShare is the part of the memory that superseded versions may take: 1/8.
const oldShare = 8

// share is this node's standing towards one partition.
type share struct {
	owned bool
	// overflow is set on an owned partition that was given up for lack of
	// memory, and bytes is how large it is then thought to be.
	overflow bool
	bytes    int
	// partial says that bytes counts only what had been loaded.
	partial bool
	load    *load
}

// load is the filling of some partitions from a core's snapshot.
//
// Its snapshot is the version applied when it began. From then on every write to
// these partitions is kept, so a key without a chain has not changed since, and
// can take the core's row.
//
// A load of partitions that the node does not own warms its cache. They stay
// Cached, so that load ends before any key is evicted.
type load struct {
	snapshot   kv.Version
	partitions []int
	warms      bool
}

// assign follows the partition map. What is held of a partition that has moved
// away stays, as cache.
func (s *state) assign(owners []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p, owner := range owners {
		if owned := owner != "" && owner == s.name; owned != s.shares[p].owned {
			s.release(p)
			s.shares[p] = share{owned: owned}
		}
	}
}

func (s *state) release(p int) {
	s.shares[p].load = nil
	if s.store.Mode(p) != mvstore.Cached {
		s.store.SetMode(p, mvstore.Cached, 0)
	}
}

// beginLoad starts to load the owned partitions that are missing, if there are any.
func (s *state) beginLoad() *load {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &load{snapshot: s.version()}
	for p := range s.shares {
		if sh := &s.shares[p]; sh.owned && !sh.overflow && s.store.Mode(p) == mvstore.Cached {
			s.store.SetMode(p, mvstore.Loading, 0)
			sh.load = l
			l.partitions = append(l.partitions, p)
		}
	}
	if len(l.partitions) == 0 {
		return nil
	}
	return l
}

// beginWarming starts to load the partitions that are not owned, unless there are
// none or an owned one is not whole.
func (s *state) beginWarming() *load {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &load{snapshot: s.version(), warms: true}
	for p := range s.shares {
		if !s.shares[p].owned {
			l.partitions = append(l.partitions, p)
		} else if s.store.Mode(p) != mvstore.Whole {
			return nil
		}
	}
	if len(l.partitions) == 0 {
		return nil
	}
	for _, p := range l.partitions {
		s.shares[p].load = l
	}
	s.warming = l
	return l
}

// stopWarming comes before an eviction. The evicted key may have been written since
// the load's snapshot, and would pass for unchanged.
func (s *state) stopWarming() {
	if s.warming != nil {
		s.finishLoad(s.warming, false)
	}
}

// addRows takes rows of a load, and reports whether any of it is still wanted.
func (s *state) addRows(l *load, rows []kv.Row) (wanted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, row := range rows {
		if p := s.scheme.Of(row.Key); s.shares[p].load == l {
			s.store.Insert(p, row.Key, &kv.Item{Presence: kv.Present, Value: row.Value, From: row.Version, Deadline: row.Deadline})
		}
	}
	return slices.ContainsFunc(l.partitions, func(p int) bool { return s.shares[p].load == l })
}

// endLoad makes owned partitions whole if every row has been added. Otherwise they
// are left for another load.
func (s *state) endLoad(l *load, complete bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finishLoad(l, complete)
}

func (s *state) finishLoad(l *load, complete bool) {
	if s.warming == l {
		s.warming = nil
	}
	for _, p := range l.partitions {
		switch {
		case s.shares[p].load != l:
		case complete && s.shares[p].owned:
			s.shares[p].load = nil
			s.store.SetMode(p, mvstore.Whole, l.snapshot)
		default:
			s.release(p)
		}
	}
}

// collect drops the versions that only snapshots before horizon can see.
func (s *state) collect(horizon kv.Version) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for version := range s.held {
		horizon = min(horizon, version)
	}
	s.store.Collect(horizon, 0)
}

// fit brings the store within budget. Cached keys go first, then old versions,
// and only then owned partitions, whose reads go to the cores from then on. It
// returns how many of those it gave up.
func (s *state) fit(budget int) (shed int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.store.Collect(s.version(), budget/oldShare+1)
	if s.store.Usage().Bytes() > budget {
		s.stopWarming()
	}
	s.store.Evict(budget)
	if usage := s.store.Usage(); usage.Bytes() > budget {
		s.store.Collect(s.version(), usage.OldBytes-(usage.Bytes()-budget))
	}
	for s.store.Usage().OwnedBytes > budget {
		p := s.victim()
		s.shares[p] = share{owned: true, overflow: true, bytes: s.store.PartitionBytes(p), partial: s.store.Mode(p) == mvstore.Loading}
		s.release(p)
		s.store.Evict(budget)
		shed++
	}
	return shed
}

// victim picks the largest partition that is being loaded, or else the largest
// whole one. The store must have owned bytes.
func (s *state) victim() int {
	best, bestMode, bestBytes := 0, mvstore.Whole, 0
	for p := range s.shares {
		mode, bytes := s.store.Mode(p), s.store.PartitionBytes(p)
		if mode != mvstore.Cached && bytes > 0 && (mode < bestMode || mode == bestMode && bytes > bestBytes) {
			best, bestMode, bestBytes = p, mode, bytes
		}
	}
	return best
}

// readmit lets overflowed partitions be loaded again as far as they seem to fit
// with room to spare. Each call lowers the guesses, so that one whose keys have
// since been deleted gets its turn in the end.
func (s *state) readmit(budget int) (readmitted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	owned, whole := s.store.Usage().OwnedBytes, 0
	for p := range s.shares {
		switch s.store.Mode(p) {
		case mvstore.Loading:
			return false
		case mvstore.Whole:
			whole++
		case mvstore.Cached:
		}
	}
	room := budget - budget/oldShare - owned
	for p := range s.shares {
		sh := &s.shares[p]
		if !sh.overflow {
			continue
		}
		if sh.partial { // it is likely to be as large as the others
			sh.bytes, sh.partial = max(sh.bytes, owned/max(whole, 1)), false
		}
		if sh.bytes < room {
			room -= sh.bytes
			sh.overflow, readmitted = false, true
		}
		sh.bytes -= sh.bytes / 32
	}
	return readmitted
}

func (s *state) usage() mvstore.Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store.Usage()
}

func (s *state) describe(status *wire.NodeStatus) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p, sh := range s.shares {
		switch {
		case !sh.owned:
			continue
		case sh.overflow:
			status.Overflow++
		case s.store.Mode(p) == mvstore.Whole:
			status.Whole++
		}
		status.Partitions++
	}
	switch {
	case status.Whole+status.Overflow < status.Partitions:
		status.State = wire.StateLoading
	case status.Overflow > 0:
		status.State = wire.StateOverflow
	}
	usage := s.store.Usage()
	status.OwnedKeys, status.CachedKeys, status.MemoryBytes = uint64(usage.OwnedKeys), uint64(usage.CachedKeys), uint64(usage.Bytes())
}
