package broadcast

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/ramdur/ramdur/internal/net/wire"
)

// readTimeout gives up on a round, which Raft loses without a word.
const readTimeout = 500 * time.Millisecond

var errNoLeader = wire.Errorf(wire.CodeUnavailable, "no leader has confirmed its majority")

// readRounds batches requests for the commit index. One round is with Raft at a
// time. A request never joins that one, whose answer may be older than the
// request; it waits for the next.
type readRounds struct {
	issued, next *readRound
	// lastID starts at random, so that a late answer to an earlier process
	// matches nothing.
	lastID uint64
}

type readRound struct {
	id       uint64
	issuedAt time.Time
	index    uint64 // 0 if the round failed
	done     chan struct{}
}

func newReadRounds() readRounds { return readRounds{lastID: rand.Uint64()} }

// ReadIndex returns an index that covers every entry committed before the call.
func (n *Node) ReadIndex(ctx context.Context) (uint64, error) {
	var round *readRound
	n.step(func() {
		if n.reads.next == nil {
			n.reads.next = &readRound{done: make(chan struct{})}
		}
		round = n.reads.next
	})
	if round == nil {
		return 0, errNoLeader
	}
	select {
	case <-round.done:
	case <-n.ctx.Done():
		return 0, errNoLeader
	case <-ctx.Done():
		return 0, errNoLeader
	}
	if round.index == 0 {
		return 0, errNoLeader
	}
	return round.index, nil
}

// committedInTerm reports whether the commit index is sure to be up to date.
// Raft checks this itself except for a sole voter, whose stored commit index
// may be behind what it acknowledged before a crash.
func (n *Node) committedInTerm() bool { return n.deliveredTerm == n.Leadership().Term }

// issueRead gives the next round to Raft if it can, and reports whether it did.
func (n *Node) issueRead() bool {
	r := &n.reads
	if r.issued != nil || r.next == nil || n.IsLeader() && !n.committedInTerm() {
		return false
	}
	r.lastID++
	r.issued, r.next = r.next, nil
	r.issued.id, r.issued.issuedAt = r.lastID, time.Now()
	if n.Leadership().Leader == 0 {
		n.failRead()
		return false
	}
	n.raft.ReadIndex(binary.BigEndian.AppendUint64(nil, r.lastID))
	return true
}

func (n *Node) completeRead(state raft.ReadState) {
	if round := n.reads.issued; round != nil && len(state.RequestCtx) == 8 && binary.BigEndian.Uint64(state.RequestCtx) == round.id {
		round.index = state.Index
		close(round.done)
		n.reads.issued = nil
	}
}

func (n *Node) expireRead() {
	if round := n.reads.issued; round != nil && time.Since(round.issuedAt) > readTimeout {
		n.failRead()
	}
}

func (n *Node) failRead() {
	if round := n.reads.issued; round != nil {
		close(round.done)
		n.reads.issued = nil
	}
}
