package service

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// maxTurns bounds the turns that a node knows of. It passes over any further one.
const maxTurns = 256

// turns lets a transaction that keeps losing get through. A turn is announced in the log, so
// that every node holds back the commits that would abort its holder, whoever sends them. A
// commit waits for one turn at most, and a turn ends by itself.
type turns struct {
	count atomic.Int32 // len(queue), to keep the lock off the usual path
	mu    sync.Mutex
	queue []*turn // in the order of the log
}

// hold ends with a turn.
type hold interface{ context.Context }

type turn struct {
	*kv.Turn
	// lease is nil until the turn has come.
	lease *time.Timer
	over  context.Context
	end   context.CancelFunc
}

// announce takes a turn from the log. One that a node meets as it catches up is long over.
func (s *Service) announce(turn *kv.Turn, at kv.Time) {
	if turn.Lease == 0 {
		s.turns.end(turn.Ticket)
	} else if at.Add(turn.Lease+kv.ClockSlack) > s.Now() {
		s.turns.add(turn)
	}
}

// giveUpTurn ends the turn of a transaction that will not reach the log, if it has one.
func (s *Service) giveUpTurn(ticket kv.TxnID) {
	if _, known := s.turns.ahead(ticket); known {
		s.log.Propose(replica.TurnPayload(&kv.Turn{Ticket: ticket})) // if it is lost, the lease runs out
	}
}

func (ts *turns) add(next *kv.Turn) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if len(ts.queue) < maxTurns && ts.find(next.Ticket) < 0 {
		t := &turn{Turn: next}
		t.over, t.end = context.WithCancel(context.Background())
		ts.queue = append(ts.queue, t)
		ts.advance(next.Key)
	}
}

func (ts *turns) find(ticket kv.TxnID) int {
	return slices.IndexFunc(ts.queue, func(t *turn) bool { return t.Ticket == ticket })
}

// advance starts the first turn at a key. It needs ts.mu.
func (ts *turns) advance(key uint64) {
	ts.count.Store(int32(len(ts.queue)))
	if i := slices.IndexFunc(ts.queue, func(t *turn) bool { return t.Key == key }); i >= 0 && ts.queue[i].lease == nil {
		ticket := ts.queue[i].Ticket
		ts.queue[i].lease = time.AfterFunc(ts.queue[i].Lease, func() { ts.end(ticket) })
	}
}

func (ts *turns) end(ticket kv.TxnID) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if i := ts.find(ticket); i >= 0 {
		t := ts.queue[i]
		if t.end(); t.lease != nil {
			t.lease.Stop()
		}
		ts.queue = slices.Delete(ts.queue, i, i+1)
		ts.advance(t.Key)
	}
}

func (ts *turns) decided(decisions []replica.Decision) {
	for i := 0; i < len(decisions) && ts.count.Load() > 0; i++ {
		ts.end(decisions[i].ID)
	}
}

// blocking returns the turn that a commit should wait for, or nil. One that
// has a turn waits only for earlier ones, so that two never wait for each other.
func (ts *turns) blocking(txn *kv.Txn) hold {
	if ts.count.Load() == 0 {
		return nil
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, t := range ts.queue {
		if t.Ticket == txn.ID {
			break
		}
		if t.lease != nil && slices.ContainsFunc(txn.Writes, func(w kv.Write) bool { return t.Reads.Includes(w.Key) }) {
			return t.over
		}
	}
	return nil
}

// ahead returns what ends with the turn before a ticket's, or nil if that has come or is over.
func (ts *turns) ahead(ticket kv.TxnID) (before context.Context, known bool) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	own := ts.find(ticket)
	for _, t := range ts.queue[:max(own, 0)] {
		if t.Key == ts.queue[own].Key {
			before = t.over
		}
	}
	return before, own >= 0
}

// takeTurn returns once a turn has come, and the commits that were on their way have arrived.
func (s *Service) takeTurn(ctx context.Context, turn *kv.Turn) error {
	if err := s.Require(ctx, cluster.Format2, "a turn"); err != nil {
		return err
	}
	if turn.Lease == 0 {
		s.giveUpTurn(turn.Ticket)
		return nil
	}
	err := s.Enact(ctx, replica.TurnPayload(turn), func(*replica.Applied) bool {
		_, known := s.turns.ahead(turn.Ticket)
		return known
	})
	for before, _ := s.turns.ahead(turn.Ticket); before != nil && err == nil; before, _ = s.turns.ahead(turn.Ticket) {
		select {
		case <-before.Done():
		case <-ctx.Done():
			s.giveUpTurn(turn.Ticket)
			err = wire.Errorf(wire.CodeOverloaded, "too many transactions are waiting for a turn")
		}
	}
	// The first entry from now may still be joined by what other nodes sent before they knew.
	for i := 0; i < 2 && err == nil; i++ {
		index := s.cfg.Replica.Applied().Index
		err = s.Enact(ctx, replica.TurnPayload(new(kv.Turn)), func(a *replica.Applied) bool { return a.Index > index })
	}
	return err
}

func (s *Service) serveTurn(req *transport.Request) error {
	turn := new(kv.Turn)
	if err := req.Body.Whole(turn); err != nil {
		return err
	}
	if _, err := s.serving(); err != nil {
		return err
	}
	return s.Go(req, (&kv.Result{Reads: turn.Reads}).Bytes(), commitTimeout, func(ctx context.Context) (codec.Encodable, error) {
		err := s.takeTurn(ctx, turn)
		return wire.Number(s.cfg.Replica.Applied().Version), err
	})
}
