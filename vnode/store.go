package vnode

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/bell"
	"github.com/ramdur/ramdur/internal/cluster"
	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
	"github.com/ramdur/ramdur/internal/transport"
	"github.com/ramdur/ramdur/internal/units"
	"github.com/ramdur/ramdur/internal/wire"
)

// programBytes is the memory of a vnode that holds nothing.
const programBytes = 20 * units.MiB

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

var errLoadDropped = errors.New("the partitions have moved or do not fit")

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
	return max(0, dataBytes(s.member.node.cfg.MaxMemory)-int(s.windowBytes.Load()+s.resultBytes.Load()))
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

func (s *store) loadLoop() {
	ctx := s.member.server.Context()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-s.loadWanted:
		}
		st := s.state.Load()
		l := st.beginLoad()
		if l == nil {
			continue
		}
		began, cores := time.Now(), s.member.cores()
		err := s.load(ctx, cores[failures%len(cores)], st, l)
		st.endLoad(l, err == nil)
		s.loadWanted.Ring()
		switch {
		case err == nil:
			failures = 0
			s.member.node.log.Info("partitions loaded", "count", len(l.partitions), "took", time.Since(began))
		case !errors.Is(err, errLoadDropped) && ctx.Err() == nil:
			if failures++; failures%50 == 1 {
				s.member.node.log.Warn("cannot load partitions yet", "error", err)
			}
			time.Sleep(retryPause)
		}
	}
}

func (s *store) load(ctx context.Context, addr string, st *state, l *load) error {
	conn, err := transport.OpenStream(ctx, addr, s.member.server.Self(), wire.OpLoad, &wire.LoadRequest{Snapshot: l.snapshot, Partitions: l.partitions})
	if err != nil {
		return err
	}
	defer conn.Close()
	var rows []kv.Row
	var received, sent wire.Number
	r := codec.NewReader(nil)
	err = conn.ReceiveStream(streamTimeout, func(body *codec.Reader) error {
		var chunk wire.Blob
		if err := body.Whole(&chunk); err != nil {
			return err
		}
		rows = rows[:0]
		for r.Reset(chunk); r.More(); received++ {
			rows = append(rows, kv.Row{})
			rows[len(rows)-1].Decode(r)
		}
		if err := r.Finish(); err != nil {
			return err
		}
		if !st.addRows(l, rows) || st != s.state.Load() {
			return errLoadDropped
		}
		s.fit(st)
		return nil
	}, &sent)
	if err == nil && received != sent {
		return fmt.Errorf("%s sent %d rows and %d arrived", addr, sent, received)
	}
	return err
}
