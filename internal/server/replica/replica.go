// Package replica applies the log. Cores and vnodes share this one path, and
// differ only in the Store behind it.
//
// Everything here is a pure function of the log: no clock, local flag or stored
// value has a say in a verdict, a version or the cluster's configuration.
package replica

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ramdur/ramdur/certifier"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/prefetch"
)

// keptCommands is how many decoded commands are kept for their memory.
const keptCommands = 256

var errNoState = wire.Errorf(wire.CodeUnavailable, "the node has no state yet")

// Store holds a node's keys. Its methods are called one at a time.
type Store interface {
	// Expect is told of the next few transactions to be certified, as a hint.
	Expect(txns []*kv.Txn)
	// Write takes the writes of a committed transaction, which it must copy.
	Write(version kv.Version, writes []kv.Write)
	// Commit makes what was written readable.
	Commit(*cluster.Progress) error
	// Digest holds on to the store as it is, and returns the work of summing
	// it up, which the caller must run exactly once.
	Digest() func(ctx context.Context, into *wire.Digest) error
}

// Decision is the verdict on one copy of a transaction.
type Decision struct {
	ID      kv.TxnID
	Verdict kv.Verdict
}

// Observer hears of verdicts in log order, once their versions can be read.
type Observer interface {
	Decided(decisions []Decision)
	// Skipped says that the replica has jumped ahead, past verdicts that it
	// will never report.
	Skipped()
}

// Applied is the state after some entry. It is never modified.
type Applied struct {
	cluster.Position
	// Config is nil until the replica has state.
	Config *cluster.Config

	superseded chan struct{}
}

// Format returns the cluster's format, or 0 until the replica has state.
func (a *Applied) Format() cluster.Format {
	if a.Config == nil {
		return 0
	}
	return a.Config.Format
}

// ReadersTime returns the log time by which readers may take keys for expired. In format 1
// it is 0, since a transaction that saw such a key alive could still commit.
func (a *Applied) ReadersTime() kv.Time {
	if a.Format() < cluster.Format2 {
		return 0
	}
	return max(a.Time, 1)
}

// Superseded is closed when there is a newer state.
func (a *Applied) Superseded() <-chan struct{} { return a.superseded }

// Replica is one node's copy of the replicated state.
type Replica struct {
	// OnTurn is told of each turn in the log, and must not block.
	OnTurn func(turn *kv.Turn, at kv.Time)

	store    Store
	observer Observer
	applied  atomic.Pointer[Applied]
	checks   checks

	mu        sync.Mutex // held while applying; guards the rest
	position  cluster.Position
	config    *cluster.Config
	certifier *certifier.Certifier
	decisions []Decision
	conflicts tally
	reader    *codec.Reader
	// commands are those of the entry being applied, and txns their transactions.
	commands []command
	txns     []*kv.Txn
}

// New returns a replica without state. Give it an observer, then Restore it.
func New(store Store) *Replica {
	r := &Replica{OnTurn: func(*kv.Turn, kv.Time) {}, store: store, reader: codec.NewReader(nil)}
	r.applied.Store(&Applied{superseded: make(chan struct{})})
	return r
}

// Observe sets the observer.
func (r *Replica) Observe(o Observer) { r.observer = o }

// Applied returns the newest state whose keys can be read.
func (r *Replica) Applied() *Applied { return r.applied.Load() }

// Await returns the first state that reached accepts.
func (r *Replica) Await(ctx context.Context, reached func(*Applied) bool) (*Applied, error) {
	for {
		a := r.Applied()
		if a.Config != nil && reached(a) {
			return a, nil
		}
		select {
		case <-a.superseded:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// AwaitVersion waits until version has been applied.
func (r *Replica) AwaitVersion(ctx context.Context, version kv.Version) error {
	if _, err := r.Await(ctx, func(a *Applied) bool { return a.Version >= version }); err != nil {
		return wire.Errorf(wire.CodeUnavailable, "the node is at version %d and has not reached %d", r.Applied().Version, version)
	}
	return nil
}

// Apply applies consecutive committed entries. After an error the replica
// cannot go on, for skipping an entry would make it differ from the others.
func (r *Replica) Apply(entries []cluster.Entry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.reader.Reset(nil)
	for i := range entries {
		checks, err := r.applyEntry(&entries[i])
		if err == nil && (len(checks) > 0 || i == len(entries)-1) {
			err = r.commit()
		}
		if err != nil {
			return fmt.Errorf("applying log entry %d: %w", entries[i].Index, err)
		}
		for _, check := range checks {
			r.startCheck(check)
		}
	}
	return nil
}

func (r *Replica) applyEntry(e *cluster.Entry) (checks []uint64, err error) {
	if r.config == nil {
		return nil, errNoState
	}
	at := &r.position
	if e.Index != at.Index+1 {
		return nil, fmt.Errorf("it does not follow entry %d", at.Index)
	}
	at.Index, at.Term, at.Time = e.Index, e.Term, max(at.Time, e.Time)

	if e.Members != nil && e.Members.Follows(&r.config.Members) {
		r.amend().Members = *e.Members
	}
	r.commands, r.txns = slices.Grow(r.commands[:0], len(e.Payloads))[:len(e.Payloads)], r.txns[:0]
	for i, payload := range e.Payloads {
		c := &r.commands[i]
		r.reader.Reset(payload)
		if err := r.reader.Whole(c); err != nil {
			return nil, err
		}
		switch c.kind {
		case kindTxn:
			r.txns = append(r.txns, &c.txn)
		case kindOwnership:
			if now := &r.config.Ownership; c.ownership.Epoch == now.Epoch+1 && len(c.ownership.Owners) == len(now.Owners) {
				r.amend().Ownership = c.ownership
			}
		case kindCheck:
			checks = append(checks, c.number)
		case kindFormat:
			if c.format > r.config.Format {
				r.amend().Format = c.format
			}
		case kindChain:
			r.decideChain(c.chain, at.Time)
			c.release()
		case kindTurn:
			r.OnTurn(c.turn, at.Time)
		case kindRewind:
			r.rewind(e.Time)
		case kindHorizon:
			r.raiseHorizon(kv.Version(c.number))
		}
	}
	r.certifier.Order(r.txns, at.Time)
	for txns := range slices.Chunk(r.txns, prefetch.Batch) {
		r.store.Expect(txns)
		for _, txn := range txns {
			r.decide(txn, at.Time)
			txn.Release()
		}
	}
	if len(r.commands) > keptCommands {
		r.commands, r.txns = nil, nil
	}
	r.certifier.Expire(at.Time)
	at.Version, at.Floor = r.certifier.Version(), r.certifier.Floor()
	r.advanceHorizon()
	return checks, nil
}

// amend replaces the configuration, which may have been published, with a copy to change.
func (r *Replica) amend() *cluster.Config {
	r.config = new(*r.config)
	return r.config
}

func (r *Replica) decide(txn *kv.Txn, now kv.Time) kv.Verdict {
	verdict := r.certifier.Certify(txn, now)
	r.decisions = append(r.decisions, Decision{txn.ID, verdict})
	switch verdict.Outcome {
	case kv.Committed:
		for i := range txn.Writes {
			txn.Writes[i].Resolve(now)
		}
		r.store.Write(verdict.Version, txn.Writes)
	case kv.Conflict:
		if verdict.Key != 0 {
			r.conflicts.add(verdict.Key, now)
		}
	default:
	}
	return verdict
}

// decideChain certifies a chain's head and then its links, while they commit. The verdict on a
// head that commits has the last version that the chain took, and in Key how many links did.
func (r *Replica) decideChain(chain *kv.Chain, now kv.Time) {
	head := r.certifier.Check(&chain.Head.Txn, now)
	switch {
	case head.Outcome != kv.Committed || len(chain.Head.Writes) > 0:
		r.decide(&chain.Head.Txn, now)
	default:
		r.decisions = append(r.decisions, Decision{chain.Head.ID, head})
	}
	if head.Outcome != kv.Committed {
		return
	}
	at, links := len(r.decisions)-1, 0
	for links < len(chain.Links) && r.decide(&chain.Links[links].Txn, now).Outcome == kv.Committed {
		links++
	}
	r.decisions[at].Verdict = kv.Verdict{Version: r.certifier.Version(), Key: uint64(links)}
}

// commit hands what has been applied to the store, and then lets it be seen.
func (r *Replica) commit() error {
	before, next := r.Applied(), r.snapshot()
	progress := cluster.Progress{Position: &next.Position, Window: r.certifier.Chunks(before.Version), WindowBytes: r.certifier.HeapBytes()}
	if next.Config != before.Config {
		progress.Config = next.Config
	}
	if err := r.store.Commit(&progress); err != nil {
		return err
	}
	r.publish(next)
	r.observer.Decided(r.decisions)
	r.decisions = r.decisions[:0]
	return nil
}

func (r *Replica) snapshot() *Applied {
	return &Applied{Position: r.position, Config: r.config, superseded: make(chan struct{})}
}

func (r *Replica) publish(next *Applied) { close(r.applied.Swap(next).superseded) }

// State returns the replicated state with its certification window, from which
// another replica can Restore. The window's bytes are never modified.
func (r *Replica) State() (*cluster.State, []kv.WindowChunk, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.config == nil {
		return nil, nil, errNoState
	}
	return &cluster.State{Position: r.position, Config: *r.config}, r.certifier.Chunks(r.position.Floor), nil
}

// WindowAfter returns the first part of the certification window after a version.
func (r *Replica) WindowAfter(version kv.Version) (kv.WindowChunk, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.config == nil {
		return kv.WindowChunk{}, errNoState
	}
	if floor := r.position.Floor; version < floor {
		return kv.WindowChunk{}, fmt.Errorf("%w: the commits after version %d were asked for, and those up to %d are gone", kv.ErrTooOld, version, floor)
	}
	return r.certifier.Chunk(version), nil
}

// HoldsUntil is the certifier's.
func (r *Replica) HoldsUntil(reads *kv.ReadSet, known kv.Version) kv.Version {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.config == nil {
		return known
	}
	return r.certifier.HoldsUntil(reads, known)
}

// Check returns the verdict that a transaction would get at a log time, or at the
// present one if that is later.
func (r *Replica) Check(txn *kv.Txn, at kv.Time) kv.Verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.certifier.Check(txn, max(at, r.position.Time))
}

// Restore continues from another state. window calls load with each chunk of
// its certification window. Once that has succeeded, and while nothing is being
// applied, ready is called to bring the store to the same state.
func (r *Replica) Restore(state *cluster.State, window func(load func(records []byte) error) error, ready func(windowBytes int)) error {
	settings := &state.Config.Settings
	c := certifier.New(settings.History, settings.WindowBytes, state.Position.Floor)
	if err := window(c.Load); err != nil {
		return err
	}
	if c.Version() != state.Position.Version {
		return fmt.Errorf("the certification window ends at version %d, not %d", c.Version(), state.Position.Version)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.position, r.config, r.certifier = state.Position, &state.Config, c
	ready(c.HeapBytes())
	r.observer.Skipped()
	r.publish(r.snapshot())
	return nil
}
