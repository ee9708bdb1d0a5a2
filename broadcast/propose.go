package broadcast

import (
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// A batch of batchBytes takes no further payload and does not wait.
	batchBytes = 512 * units.KiB
	// maxProposalBytes bounds what the leader holds back.
	maxProposalBytes = 64 * units.MiB
	// maxPayloadBytes leaves room in a frame for the rest of a batch.
	maxPayloadBytes = wire.MaxBodyBytes - 4*batchBytes
)

// proposals are the payloads that the leader has yet to put in an entry.
type proposals struct {
	batches []batch
	bytes   int
	// refused says that Raft turned down the first batch during this tick,
	// because it is handing over or has too much uncommitted.
	refused bool
	pace    pace
	alarmAt time.Time
	// Raft copies what it is given, so a buffer is used again.
	spare *codec.Writer
}

func (p *proposals) open() *batch {
	if n := len(p.batches); n == 0 || p.batches[n-1].full() {
		w := p.spare
		if p.spare = nil; w == nil {
			w = codec.NewWriter(nil)
		}
		p.batches = append(p.batches, newBatch(w))
	}
	return &p.batches[len(p.batches)-1]
}

func (b *batch) full() bool { return b.bytes() >= batchBytes || b.count == math.MaxUint16 }

// Propose hands a copy of payload to the leader, and reports whether it could.
// It never blocks on the network or the disk.
func (n *Node) Propose(payload []byte) (sent bool) {
	n.step(func() { sent = n.enqueue(payload, true) })
	return sent
}

// Stamp makes the leader append an entry without payloads, so that log time
// moves on while nothing is being written.
func (n *Node) Stamp() {
	n.step(func() {
		if n.IsLeader() {
			n.proposals.open()
		}
	})
}

// Hold keeps the leader from making entries while work runs.
func (n *Node) Hold(work func()) {
	n.step(func() { n.held = true })
	defer n.step(func() { n.held = false })
	work()
}

// enqueue batches a payload on the leader, and relays it elsewhere. A relay
// cannot circle, for each hop leads to a node in a later term.
func (n *Node) enqueue(payload []byte, awaited bool) bool {
	if !n.IsLeader() {
		addr := n.addrOf(n.Leadership().Leader)
		return addr != "" && n.relay.Peer(addr).Post(wire.OpPropose, wire.Blob(payload))
	}
	if n.proposals.bytes > maxProposalBytes {
		return false
	}
	b := n.proposals.open()
	before := b.bytes()
	b.payloads.Bytes(payload)
	b.count++
	b.awaited = b.awaited || awaited
	n.proposals.bytes += b.bytes() - before
	return true
}

func (n *Node) newProposeHandler() transport.Handler {
	check := n.cfg.Check()
	var payload wire.Blob
	return func(req *transport.Request) error {
		err := req.Body.Whole(&payload)
		if err == nil && len(payload) > maxPayloadBytes {
			err = wire.Errorf(wire.CodeTooLarge, "proposal is %v; the limit is %v", units.Bytes(len(payload)), units.Bytes(maxPayloadBytes))
		}
		if err == nil {
			err = check(payload)
		}
		if err != nil {
			return err
		}
		enqueue := func() { n.enqueue(payload, n.fed[req.Conn.Peer.Addr] == 0) }
		if req.NextIs(wire.OpPropose) { // those that arrived together share an entry
			n.mu.Lock()
			enqueue()
			n.mu.Unlock()
		} else {
			n.step(enqueue)
		}
		payload = nil
		return nil
	}
}

// waiting returns the number of payloads that the next entry has so far.
func (p *proposals) waiting() int {
	if len(p.batches) == 0 {
		return 0
	}
	return p.batches[0].count
}

// due reports whether an entry will follow at once, now that all are committed.
func (p *proposals) due() bool {
	return p.waiting() > 0 && !p.refused && p.pace.wait(time.Now(), p.waiting(), 0) <= 0
}

// leadsFew reports whether this node leads, with too few writers to share the fixed cost of
// an entry. A crowd gains more from large entries than from cheap or quick ones.
func (n *Node) leadsFew() bool { return n.IsLeader() && n.proposals.pace.writers < crowdSize }

// proposeBatch turns the first batch into an entry if it is due, and reports
// whether it did.
func (n *Node) proposeBatch() bool {
	p := &n.proposals
	if len(p.batches) == 0 || p.refused || n.held || n.space.Load().Aside {
		return false
	}
	first, now := p.batches[0], time.Now()
	if wait := p.pace.wait(now, first.count, n.lastIndex-n.commit); wait > 0 && !first.full() {
		if at := now.Add(wait); !at.Equal(p.alarmAt) {
			p.alarmAt = at
			n.alarm.Reset(wait)
		}
		return false
	}
	if p.refused = n.raft.Propose(first.encode(n.clock.stamp())) != nil; p.refused {
		return false
	}
	if first.awaited {
		n.awaited = n.lastIndex + 1
	}
	p.pace.proposed(now, first.count)
	n.alarm.Stop()
	p.bytes -= first.bytes()
	p.batches[0] = batch{}
	p.batches = p.batches[1:]
	if cap(first.payloads.Buf) <= 2*batchBytes {
		p.spare = first.payloads
	}
	return true
}
