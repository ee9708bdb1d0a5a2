package broadcast

import (
	"runtime"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

// workQueue holds Raft's requests to a local goroutine, in order and without
// loss. Raft's flow control and maxQueuedSaves bound it. The node's lock guards it.
type workQueue struct {
	requests []*pb.Message
	wake     bell.Bell
}

func newWorkQueue() workQueue { return workQueue{wake: bell.New()} }

func (q *workQueue) push(m *pb.Message) {
	q.requests = append(q.requests, m)
	q.wake.Ring()
}

// take waits for requests and returns all that there are.
func (n *Node) take(q *workQueue) ([]*pb.Message, error) {
	select {
	case <-q.wake:
	case <-n.ctx.Done():
		return nil, n.ctx.Err()
	}
	n.mu.Lock()
	requests, few := q.requests, n.leadsFew()
	q.requests = nil
	n.mu.Unlock()
	if few {
		// What the same step has for other nodes leaves first, so that they work meanwhile.
		runtime.Gosched()
	}
	return requests, nil
}

// saveLoop writes the log. Whatever queued up during one fsync shares the next.
func (n *Node) saveLoop() error {
	for {
		requests, err := n.take(&n.toSave)
		if err != nil {
			return err
		}
		for len(requests) > 0 {
			if snapshot := requests[0].GetSnapshot(); !raft.IsEmptySnap(snapshot) {
				if err := n.install(); err != nil {
					return err
				}
			}
			end := 1 + slices.IndexFunc(requests[1:], func(m *pb.Message) bool { return !raft.IsEmptySnap(m.GetSnapshot()) })
			if end == 0 {
				end = len(requests)
			}
			began := time.Now()
			if err := n.log.save(requests[:end]); err != nil {
				return err
			}
			if n.cfg.OnSave != nil && slices.ContainsFunc(requests[:end], func(m *pb.Message) bool { return len(m.GetEntries()) > 0 }) {
				n.cfg.OnSave(time.Since(began))
			}
			n.step(func() { n.respond(requests[:end]) })
			requests = requests[end:]
		}
	}
}

// memberChange is an applied entry that proposes a membership.
type memberChange struct {
	index uint64
	next  *cluster.Membership
	raft  *pb.ConfChange
}

func (n *Node) applyLoop() error {
	r := codec.NewReader(nil)
	for {
		requests, err := n.take(&n.toApply)
		if err != nil {
			return err
		}
		var entries []cluster.Entry
		var changes []memberChange
		for _, m := range requests {
			for _, e := range m.GetEntries() {
				entry, change, err := decodeEntry(r, e.GetIndex(), plainEntry(e))
				if err == nil && change != nil {
					// A restart must not find this core two changes behind its own votes.
					err = n.log.syncCommit(entry.Index)
					changes = append(changes, memberChange{entry.Index, entry.Members, change})
				}
				if err != nil {
					return err
				}
				entries = append(entries, entry)
			}
		}
		if err := n.apply(entries); err != nil {
			return err
		}
		n.step(func() {
			for _, change := range changes {
				n.changeMembers(change)
			}
			n.respond(requests)
		})
	}
}

func (n *Node) apply(entries []cluster.Entry) error {
	n.applying.Lock()
	defer n.applying.Unlock()
	for len(entries) > 0 && entries[0].Index <= n.applied { // overtaken by a state transfer
		entries = entries[1:]
	}
	if len(entries) == 0 {
		return nil
	}
	n.applied = entries[len(entries)-1].Index
	return n.cfg.Machine.Apply(entries)
}

func (n *Node) truncateLoop() (err error) {
	for err == nil && n.sleep(2*tickPeriod) {
		if retain := n.space.Load().RetainBytes; n.log.overgrown(retain) {
			var dropped bool
			if dropped, err = n.cut(n.unneeded(), retain); dropped && err == nil {
				err = n.log.reclaim(n.ctx, retain)
			}
		} else if n.log.idlesSpace() {
			err = n.log.reclaim(n.ctx, 0)
		}
	}
	return err
}

// Trim cuts the log back to about keepBytes, and returns all the space that it does not need.
func (n *Node) Trim(keepBytes int64) error {
	if _, err := n.cut(n.unneeded(), keepBytes); err != nil {
		return err
	}
	return n.log.reclaim(n.ctx, 0)
}

// unneeded returns the last entry that neither Raft nor a state transfer still needs.
func (n *Node) unneeded() (index uint64) {
	n.step(func() { index = min(n.raft.BasicStatus().Applied, n.transfers.neededAfter()) })
	return index
}

// cut takes a checkpoint, and drops entries up to limit but for about keepBytes.
func (n *Node) cut(limit uint64, keepBytes int64) (dropped bool, _ error) {
	n.trimming.Lock()
	defer n.trimming.Unlock()
	if !n.log.canForget(limit, keepBytes) { // as behind one very large entry
		return false, nil
	}
	durable, err := n.cfg.Machine.Checkpoint()
	if err != nil {
		return false, err
	}
	return true, n.log.truncate(min(durable, limit), keepBytes)
}
