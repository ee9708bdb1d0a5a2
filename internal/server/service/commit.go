package service

import (
	"context"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/bell"
)

const (
	// A commit is proposed again when the leader changes, and after resendAfter
	// in case it was lost some other way. After commitTimeout its client is
	// told to try another node. Both allow more for a large commit.
	resendAfter   = 750 * time.Millisecond
	commitTimeout = 3 * time.Second
	sweepPeriod   = 25 * time.Millisecond
	// pendingBytes is what a waiting commit is charged beside its payload.
	pendingBytes = 1024
)

// committer puts clients' transactions in the log, and answers each from this
// node's own certification of the first copy that it applies.
type committer struct {
	service             *Service
	budget              transport.Budget
	leaderChanged, busy bell.Bell

	mu              sync.Mutex // never held while proposing
	pending         map[kv.TxnID]*pendingCommit
	commits, aborts uint64
	sweeping        bool // a sweep is coming
}

type pendingCommit struct {
	payload           []byte
	charge            int
	client            commitClient
	arrived, deadline time.Time
	resendAt          time.Time
	// copies counts the proposals that left, or are about to.
	copies int
	// unwait is set if it has waited for a turn.
	unwait func() bool
}

// commitClient is told, once and without blocking, what became of a commit.
type commitClient interface {
	decided(verdict *kv.Verdict)
	Fail(err error)
}

type remoteClient struct{ transport.Responder }

func (r remoteClient) decided(verdict *kv.Verdict) { r.Settle(wire.OpReply, verdict) }

func newCommitter(s *Service) *committer {
	return &committer{
		service: s, budget: transport.Budget{Limit: s.cfg.BufferBytes},
		leaderChanged: bell.New(), busy: bell.New(), pending: map[kv.TxnID]*pendingCommit{},
	}
}

func (c *committer) newHandler() transport.Handler {
	var txn kv.Txn
	return func(req *transport.Request) error {
		encoded := req.Body.Rest()
		defer txn.Release()
		if err := req.Body.Whole(&txn); err != nil {
			return err
		}
		if _, err := c.service.serving(); err != nil {
			return err
		}
		return c.submit(&txn, nil, replica.TxnPayload(encoded), c.service.turns.blocking(&txn), remoteClient{req.Later()})
	}
}

func (c *committer) submit(txn *kv.Txn, links []kv.Trial, payload []byte, inTheWay hold, client commitClient) error {
	err := c.service.admit(txn)
	for i := 0; err == nil && i < len(links); i++ {
		err = c.service.admit(&links[i].Txn)
	}
	if err != nil {
		if verdict := c.service.cfg.Replica.Check(txn, 0); verdict.Outcome == kv.Duplicate {
			client.decided(&verdict)
			return nil
		}
		return err
	}
	id, charge := txn.ID, pendingBytes+len(payload)
	if !c.budget.Take(charge) {
		c.service.metrics.Overloads.Inc()
		return wire.Errorf(wire.CodeOverloaded, "%s has too many commits in progress", c.service.name)
	}
	now, allowance := time.Now(), wire.Allowance(len(payload))
	p := &pendingCommit{
		payload: payload, charge: charge, client: client,
		arrived: now, deadline: now.Add(allowance + commitTimeout), resendAt: now.Add(allowance + resendAfter), copies: 1,
	}
	c.mu.Lock()
	if inTheWay != nil {
		p.copies, p.resendAt, p.unwait = 0, p.deadline, context.AfterFunc(inTheWay, func() { c.resume(id, p) })
	}
	if earlier := c.pending[id]; earlier != nil {
		c.giveUp(id, earlier, "the commit was sent again")
	}
	if c.pending[id] = p; !c.sweeping {
		c.sweeping = true
		c.busy.Ring()
	}
	c.mu.Unlock()
	if inTheWay == nil {
		c.propose(p)
	}
	return nil
}

// resume proposes a commit that has waited for another's turn.
func (c *committer) resume(id kv.TxnID, p *pendingCommit) {
	c.mu.Lock()
	waiting := c.pending[id] == p
	if waiting {
		p.copies, p.resendAt = p.copies+1, time.Now().Add(resendAfter+wire.Allowance(len(p.payload)))
	}
	c.mu.Unlock()
	if waiting {
		c.propose(p)
	}
}

// propose sends a copy that has already been counted.
func (c *committer) propose(p *pendingCommit) {
	if !c.service.log.Propose(p.payload) {
		c.mu.Lock()
		defer c.mu.Unlock()
		p.copies--
		p.resendAt = time.Time{}
	}
}

// Decided implements replica.Observer.
func (c *committer) Decided(decisions []replica.Decision) {
	c.service.turns.decided(decisions)
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range decisions {
		d := &decisions[i]
		p := c.pending[d.ID]
		if p == nil {
			continue
		}
		c.count(&d.Verdict, now.Sub(p.arrived))
		p.client.decided(&d.Verdict)
		c.forget(d.ID, p)
	}
}

func (c *committer) count(verdict *kv.Verdict, took time.Duration) {
	m := c.service.metrics
	m.CommitSeconds.Observe(took.Seconds())
	switch verdict.Outcome {
	case kv.Conflict:
		c.aborts++
		m.Conflicts.Inc()
	case kv.TooOld:
		c.aborts++
		m.TooOld.Inc()
	default:
		c.commits += max(1, verdict.Key) // a chain's links
	}
}

// Skipped implements replica.Observer. The next copy to be applied may not be
// the first, so "too old" would no longer mean that nothing was written.
func (c *committer) Skipped() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, p := range c.pending {
		c.giveUp(id, p, "it fell behind the log")
	}
}

func (c *committer) giveUp(id kv.TxnID, p *pendingCommit, why string) {
	code := wire.CodeUnknown
	if p.copies == 0 {
		code, why = wire.CodeUnavailable, "it cannot reach a leader"
	}
	c.service.metrics.Unknown.Inc()
	p.client.Fail(wire.Errorf(code, "%s has no verdict: %s", c.service.name, why))
	c.forget(id, p)
}

func (c *committer) forget(id kv.TxnID, p *pendingCommit) {
	if delete(c.pending, id); p.unwait != nil {
		p.unwait()
	}
	c.budget.Give(p.charge)
}

func (c *committer) run() {
	var due <-chan time.Time // nil while nothing is pending
	for {
		all := false
		select {
		case <-c.service.ctx.Done():
			return
		case <-c.busy:
			due = time.After(sweepPeriod)
			continue
		case <-c.leaderChanged:
			all = true
		case <-due:
		}
		again, more := c.sweep(all)
		if due = nil; more {
			due = time.After(sweepPeriod)
		}
		for _, p := range again {
			c.propose(p)
		}
	}
}

// sweep gives up on overdue commits, and returns those to propose again, and
// whether any is left.
func (c *committer) sweep(all bool) (again []*pendingCommit, more bool) {
	now, fresh := time.Now(), c.service.freshness
	// A copy is taken for lost only once the log has been seen to go on without
	// it. More copies would not help a log that is merely slow.
	seenUpTo := fresh.origin.Add(fresh.proof.Load().asOf)
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, p := range c.pending {
		switch {
		case now.After(p.deadline):
			c.giveUp(id, p, "the commit has not come back through the log in time")
		case all || seenUpTo.After(p.resendAt):
			p.copies++
			p.resendAt = now.Add(resendAfter + wire.Allowance(len(p.payload)))
			again = append(again, p)
		}
	}
	c.sweeping = len(c.pending) > 0
	return again, c.sweeping
}

func (c *committer) counts() (commits, aborts uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.commits, c.aborts
}
