package broadcast

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// The follower turns to another core if one is silent for feedTimeout, or
	// for lagTimeout has not brought it up to any read index.
	feedTimeout = 5 * feedPeriod
	lagTimeout  = 2 * time.Second
	// shunPeriod is how long a leader that did not answer is reached through
	// the core being followed.
	shunPeriod = 5 * time.Second
)

var (
	// ErrBehind means that the cores no longer have the entries that are due.
	ErrBehind = errors.New("the log has been truncated past this node")
	// ErrNoCore means that no known core delivered anything.
	ErrNoCore = errors.New("no core is delivering the log")

	errLeaderMoved = errors.New("another core leads")
	errNoProgress  = errors.New("the core is cut off or behind")
)

// FollowerConfig describes a Follower.
type FollowerConfig struct {
	Self wire.Hello
	// Members returns the cores, as far as they are known.
	Members func() *cluster.Membership
	// Apply applies consecutive entries, whose payloads it must not keep.
	Apply func(entries []cluster.Entry) error
	// PreferLeader follows the leader, which knows of a commit one message
	// sooner. Without it the cost of feeding is spread over all cores.
	PreferLeader bool
	// OnLeader is called, and must not block, when the leader or term changes.
	OnLeader func()
}

// Follower is a vnode's access to the log.
type Follower struct {
	cfg         FollowerConfig
	cores, bulk *transport.Pool

	leadership atomic.Pointer[Leadership]
	source     atomic.Pointer[string] // the core being followed
	shunned    atomic.Pointer[shun]
	diskFull   atomic.Bool
	// target is a read index that has not been reached yet, or 0.
	target atomic.Uint64

	// These belong to Follow.
	next uint64
	// patience replaces feedTimeout. It doubles when every core has been tried in
	// vain, lest an entry that is merely slow to come be given up on for ever.
	patience   time.Duration
	soughtTerm uint64 // the last term in which the leader was sought out
}

type shun struct {
	term  uint64
	until time.Time
}

// NewFollower returns a follower that is not yet following.
func NewFollower(cfg FollowerConfig) *Follower {
	f := &Follower{cfg: cfg, cores: transport.NewPool(cfg.Self), bulk: transport.NewPool(cfg.Self), patience: feedTimeout}
	f.leadership.Store(new(Leadership))
	f.source.Store(new(string))
	f.shunned.Store(new(shun))
	return f
}

// Close ends the follower's connections.
func (f *Follower) Close() {
	f.cores.Close()
	f.bulk.Close()
}

// Leadership returns the leader according to the core being followed.
func (f *Follower) Leadership() Leadership { return *f.leadership.Load() }

// Source returns the address of the core that was followed last, or "".
func (f *Follower) Source() string { return *f.source.Load() }

// Follow applies the log from index next on, moving between cores as they
// fail. It returns ErrBehind, ErrNoCore, an error of Apply or that of ctx.
func (f *Follower) Follow(ctx context.Context, next uint64) error {
	f.next = next
	var tried []string
	result := ErrNoCore
	for ctx.Err() == nil {
		addr := f.choose(tried)
		if addr == "" {
			f.patience = min(2*f.patience, 8*feedTimeout)
			return result
		}
		before := f.next
		fatal, err := f.stream(ctx, addr)
		if fatal {
			return err
		}
		if f.next > before {
			tried, result = nil, ErrNoCore
			f.cores.Prune()
			f.bulk.Prune()
		}
		if wire.CodeOf(err) == wire.CodeTooOld {
			result = ErrBehind
		}
		if !errors.Is(err, errLeaderMoved) {
			tried = append(tried, addr)
		}
	}
	return ctx.Err()
}

func (f *Follower) choose(tried []string) string {
	addrs := slices.DeleteFunc(f.cfg.Members().Addrs(), func(addr string) bool { return slices.Contains(tried, addr) })
	if len(addrs) == 0 {
		return ""
	}
	if leader := f.leaderAddr(); f.cfg.PreferLeader && slices.Contains(addrs, leader) {
		return leader
	}
	return addrs[rand.IntN(len(addrs))]
}

func (f *Follower) leaderAddr() string {
	leader, _ := f.cfg.Members().ByID(f.Leadership().Leader)
	return leader.Addr
}

// stream follows one core for as long as it is of use. An error is fatal if no
// other core would do better.
func (f *Follower) stream(ctx context.Context, addr string) (fatal bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	slow := time.AfterFunc(feedTimeout, cancel)
	conn, err := transport.OpenStream(ctx, addr, f.cfg.Self, wire.OpFollow, wire.Number(f.next))
	if slow.Stop(); err != nil {
		return false, err
	}
	defer conn.Close()

	var batch wire.LogBatch
	var entries []cluster.Entry
	r := codec.NewReader(nil)
	useful, led := time.Now(), time.Now()
	for {
		if err := conn.Expect(wire.OpChunk, f.patience, &batch); err != nil {
			return false, err
		}
		if batch.First != f.next {
			return false, fmt.Errorf("%s sent entry %d where %d was due", addr, batch.First, f.next)
		}
		f.observe(addr, Leadership{batch.Leader, batch.Term})
		f.diskFull.Store(batch.DiskFull)

		entries = entries[:0]
		for i, e := range batch.Entries {
			entry, _, err := decodeEntry(r, batch.First+uint64(i), e)
			if err != nil {
				return true, err
			}
			entries = append(entries, entry)
		}
		if len(entries) > 0 {
			if err := f.cfg.Apply(entries); err != nil {
				return true, err
			}
			f.next += uint64(len(entries))
			clear(entries)
			clear(batch.Entries)
		} else {
			f.keepInTouch()
		}

		if target := f.target.Load(); target != 0 && f.next > target {
			f.target.Store(0)
			useful, f.patience = time.Now(), feedTimeout
		}
		if batch.Leader != 0 {
			led = time.Now()
		}
		if time.Since(useful) > lagTimeout || time.Since(led) > feedTimeout {
			return false, errNoProgress
		}
		if f.cfg.PreferLeader && batch.Term > f.soughtTerm {
			if leader := f.leaderAddr(); leader != "" {
				if f.soughtTerm = batch.Term; leader != addr {
					return false, errLeaderMoved
				}
			}
		}
	}
}

// keepInTouch has a connection ready for whichever core leads next.
func (f *Follower) keepInTouch() {
	for _, addr := range f.cfg.Members().Addrs() {
		f.cores.Peer(addr).Connected()
	}
}

func (f *Follower) observe(addr string, now Leadership) {
	moved := addr != f.Source()
	if moved {
		f.source.Store(new(addr))
	}
	if now != f.Leadership() {
		f.leadership.Store(new(now))
	} else if !moved {
		return
	}
	f.cfg.OnLeader()
}

// gateway returns the leader if it can be reached, and otherwise the core being
// followed, which relays. It returns "" if there is neither.
func (f *Follower) gateway() (addr string, direct bool) {
	s := f.shunned.Load()
	if addr := f.leaderAddr(); addr != "" && (s.term != f.Leadership().Term || time.Now().After(s.until)) && f.cores.Peer(addr).Connected() != nil {
		return addr, true
	}
	return f.Source(), false
}

// Propose sends payload towards the leader, and reports whether it could. It
// never blocks.
func (f *Follower) Propose(payload []byte) bool {
	pool := f.cores
	if len(payload) > wire.BulkBytes {
		pool = f.bulk
	}
	addr, _ := f.gateway()
	return addr != "" && f.Leadership().Leader != 0 && pool.Peer(addr).Post(wire.OpPropose, wire.Blob(payload))
}

// ReadIndex returns an index that covers every entry committed before the call.
// Call it at least every second: the answers show whether a core is worth following.
func (f *Follower) ReadIndex(ctx context.Context) (uint64, error) {
	term := f.Leadership().Term
	addr, direct := f.gateway()
	if addr == "" {
		return 0, errNoLeader
	}
	var index wire.Number
	if err := f.cores.Peer(addr).Call(ctx, readTimeout+feedPeriod, wire.OpReadIndex, wire.Empty{}, &index); err != nil {
		if direct && errors.Is(err, transport.ErrTimeout) {
			f.shunned.Store(&shun{term: term, until: time.Now().Add(shunPeriod)})
		}
		return 0, err
	}
	f.target.CompareAndSwap(0, uint64(index))
	return uint64(index), nil
}

// ChangeMembers has a core carry out the request; see Node.ChangeMembers.
func (f *Follower) ChangeMembers(ctx context.Context, req *wire.MemberRequest) (roster wire.Roster, err error) {
	addr, _ := f.gateway()
	if addr == "" {
		return roster, errNoLeader
	}
	err = f.cores.Peer(addr).Call(ctx, memberTimeout+time.Second, wire.OpMember, req, &roster)
	return roster, err
}
