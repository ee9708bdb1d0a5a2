package vnode

import (
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/bell"
	"github.com/ramdur/ramdur/internal/sys/prefetch"
)

// programBytes is the memory of a vnode that holds nothing, and slackBytes what keys leave
// free beside it, so that a small vnode does not collect garbage without pause.
const (
	programBytes = 20 * units.MiB
	slackBytes   = 3 * units.MiB
)

func bufferBytes(maxMemory int64) int64 { return min(maxMemory/32, 64*units.MiB) }

// dataBytes is what the keys, the certification window and shared results take. It leaves room
// for the program, for the garbage collector to work in, and for requests.
func dataBytes(maxMemory int64) int {
	return int((maxMemory-programBytes)*4/5 - bufferBytes(maxMemory))
}

const (
	upkeepPeriod = 100 * time.Millisecond
	// keepOldFor is how long a vnode keeps a superseded version. A transaction
	// that lasts longer reads such versions from a core.
	keepOldFor    = 3 * time.Second
	readmitPeriod = 5 * time.Second
	prunePeriod   = time.Minute
)

// store is the replica.Store of a vnode. It keeps the state within the memory
// limit and supplied with the partitions that it owns.
type store struct {
	member                   *member
	state                    atomic.Pointer[state]
	windowBytes, resultBytes atomic.Int64
	loadWanted               bell.Bell
}

func newStore(m *member) *store { return &store{member: m, loadWanted: bell.New()} }

// reset starts again, empty, from the given state.
func (s *store) reset(start *cluster.State, windowBytes int) {
	var name string
	if self := s.member.node.self; self.Role == cluster.RoleVnode {
		name = self.Name
	}
	st := newState(name, &start.Config.Settings, start.Position.Version)
	st.assign(start.Config.Ownership.Owners)
	s.state.Store(st)
	s.windowBytes.Store(int64(windowBytes))
	s.loadWanted.Ring()
}

func (s *store) Write(version kv.Version, writes []kv.Write) { s.state.Load().apply(version, writes) }

func (s *store) Expect(txns []*kv.Txn) {
	keys := make([][]byte, 0, prefetch.Batch)
	for _, txn := range txns {
		for i := 0; i < len(txn.Writes) && len(keys) < cap(keys); i++ {
			keys = append(keys, txn.Writes[i].Key)
		}
	}
	s.prefetch(keys)
}

func (s *store) prefetch(keys [][]byte) { s.state.Load().prefetch(keys) }

func (s *store) Commit(p *cluster.Progress) error {
	st := s.state.Load()
	if p.Config != nil {
		st.assign(p.Config.Ownership.Owners)
		s.loadWanted.Ring()
	}
	s.windowBytes.Store(int64(p.WindowBytes))
	s.fit(st)
	return nil
}

func (s *store) budget() int {
	return max(0, dataBytes(s.member.node.cfg.MaxMemory)-slackBytes-int(s.windowBytes.Load()+s.resultBytes.Load()))
}

func (s *store) fit(st *state) {
	if shed := st.fit(s.budget()); shed > 0 {
		s.member.node.log.Warn("owned partitions do not fit --max-memory; their reads go to the cores", "partitions", shed)
	}
}

func (s *store) upkeepLoop() {
	ticker := time.NewTicker(upkeepPeriod)
	defer ticker.Stop()
	var applied [keepOldFor / upkeepPeriod]kv.Version // at each recent tick
	for tick := 1; ; tick++ {
		select {
		case <-s.member.server.Context().Done():
			return
		case <-ticker.C:
		}
		st, slot := s.state.Load(), &applied[tick%len(applied)]
		if now := int64(s.member.service.ResultBytes()); s.resultBytes.Swap(now) < now {
			s.fit(st)
		}
		st.collect(*slot)
		*slot = st.version()
		if tick%int(readmitPeriod/upkeepPeriod) == 0 && st.readmit(s.budget()) {
			s.loadWanted.Ring()
		}
		if tick%int(prunePeriod/upkeepPeriod) == 0 {
			s.member.reader.prune()
		}
	}
}
