package broadcast

import (
	"context"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// group is voters that reach each other through proxies, and that core 1 leads at first.
// Raft's clock stands still, so no timeout can start an election, end a follower's loyalty
// or send a heartbeat, however slow the machine is.
type group struct {
	t       *testing.T
	members cluster.Membership
	voters  map[cluster.CoreID]*voter
	// tap sees each Raft message on its way. It delays one by blocking, and loses one by returning false.
	tap atomic.Pointer[func(m *pb.Message) bool]

	mu    sync.Mutex
	cut   map[route]bool
	conns map[net.Conn]route
	dials map[route]int
}

// route is the connections that one core makes to another.
type route struct{ from, to cluster.CoreID }

type voter struct {
	*Node
	proxy net.Listener
	kill  func()
	// payloads counts those that have been applied.
	payloads atomic.Int64
}

type counter struct {
	Machine
	payloads *atomic.Int64
}

func (c counter) Apply(entries []cluster.Entry) error {
	for _, e := range entries {
		c.payloads.Add(int64(len(e.Payloads)))
	}
	return nil
}

func startGroup(t *testing.T, size cluster.CoreID) *group {
	g := &group{t: t, voters: map[cluster.CoreID]*voter{}, cut: map[route]bool{}, conns: map[net.Conn]route{}, dials: map[route]int{}}
	g.watch(func(*pb.Message) bool { return true })
	for id := cluster.CoreID(1); id <= size; id++ {
		proxy, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		g.voters[id] = &voter{proxy: proxy}
		g.members = g.members.With(cluster.Core{ID: id, Name: fmt.Sprint("core", id), Addr: proxy.Addr().String(), Disk: 1})
	}
	for _, core := range g.members.Cores {
		g.start(core)
	}
	g.connect()
	first := g.voters[1]
	first.step(func() { must(t, first.raft.Campaign()) })
	g.await("the first election", first.IsLeader)
	g.commit(1, nil, g.ids()...)
	return g
}

func (g *group) start(core cluster.Core) {
	t, v, log := g.t, g.voters[core.ID], logOf(g.t, vfs.NewMem(), 1, nil)
	listener, err := transport.Listen("127.0.0.1:0", "")
	must(t, err)
	server := transport.NewServer(wire.Hello{Cluster: cluster.ID{1}, Node: wire.Node{Role: cluster.RoleCore, Name: core.Name, Addr: core.Addr}}, units.MiB, quiet)
	v.Node, err = NewNode(Config{
		ID: core.ID, Server: server, Log: log, Machine: counter{payloads: &v.payloads},
		Applied:  &cluster.State{Position: cluster.Position{Index: 1, Term: 1}, Config: cluster.Config{Members: g.members}},
		Check:    func() func([]byte) error { return func([]byte) error { return nil } },
		OnLeader: func() {}, Fail: func(err error) { t.Error(err) }, Clock: time.Now, Logger: quiet,
	})
	must(t, err)
	v.run(v.saveLoop, v.applyLoop)
	listener.Attach(server)
	v.kill = sync.OnceFunc(func() {
		listener.Close()
		server.Close()
		v.Close()
	})
	var carriers sync.WaitGroup
	carriers.Go(func() {
		for caller, err := v.proxy.Accept(); err == nil; caller, err = v.proxy.Accept() {
			carriers.Go(func() { g.carry(caller, core.ID, listener.Addr()) })
		}
	})
	t.Cleanup(func() {
		_ = v.proxy.Close() // a test may have closed it
		v.kill()
		carriers.Wait()
		server.Wait()
		v.Wait()
		must(t, log.Close())
	})
}

func (g *group) carry(caller net.Conn, to cluster.CoreID, target string) {
	hangUp := func() { _ = caller.Close() }
	defer hangUp()
	defer context.AfterFunc(g.t.Context(), hangUp)()
	callee, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer func() { _ = callee.Close() }()
	go func() {
		defer hangUp()
		_, _ = io.Copy(caller, callee) // the caller notices for itself how it ended
	}()
	for {
		raw := make([]byte, wire.HeaderBytes)
		if _, err := io.ReadFull(caller, raw); err != nil {
			return
		}
		header := wire.ParseHeader(raw)
		raw = append(raw, make([]byte, header.Length)...)
		body := raw[wire.HeaderBytes:]
		if _, err := io.ReadFull(caller, body); err != nil || header.Op == wire.OpHello && !g.admit(caller, body, to) {
			return
		}
		if header.Op == wire.OpRaft {
			if m, err := decodeMessage(codec.NewReader(body), to); err == nil && !(*g.tap.Load())(m) {
				continue
			}
		}
		if _, err := callee.Write(raw); err != nil {
			return
		}
	}
}

func (g *group) admit(caller net.Conn, greeting []byte, to cluster.CoreID) bool {
	var hello wire.Hello
	if codec.Unmarshal(greeting, &hello) != nil {
		return false
	}
	from, _ := g.members.Find(func(c cluster.Core) bool { return c.Name == hello.Name })
	r := route{from.ID, to}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.conns[caller] = r
	g.dials[r]++
	return !g.cut[r]
}

func (g *group) watch(tap func(m *pb.Message) bool) { g.tap.Store(&tap) }

// reset breaks the connections of some routes. Unless those stay cut, new ones can be made.
func (g *group) reset(stayCut bool, routes ...route) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, r := range routes {
		g.cut[r] = stayCut
		for conn, its := range g.conns {
			if its == r {
				_ = conn.Close() // it may have ended already
				delete(g.conns, conn)
			}
		}
	}
}

func (g *group) heal() {
	g.mu.Lock()
	defer g.mu.Unlock()
	clear(g.cut)
}

func (g *group) dialled(r route) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.dials[r]
}

func (g *group) ids() (ids []cluster.CoreID) {
	for _, core := range g.members.Cores {
		ids = append(ids, core.ID)
	}
	return ids
}

func (g *group) await(what string, done func() bool) {
	g.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("waited in vain for %s", what)
		}
	}
}

// delay is how a tap waits.
func (g *group) delay(done func() bool) {
	for !done() && g.t.Context().Err() == nil {
		time.Sleep(time.Millisecond)
	}
}

// connect waits until every core has working connections to every other.
func (g *group) connect() {
	g.t.Helper()
	for id, v := range g.voters {
		for _, core := range g.members.Without(id).Cores {
			for _, pool := range []*transport.Pool{v.peers, v.appends, v.relay} {
				g.await("a connection", func() bool {
					return pool.Peer(core.Addr).Call(g.t.Context(), patience, wire.OpPing, wire.Empty{}, wire.Empty{}) == nil
				})
			}
		}
	}
}

// beat has a leader send heartbeats, by starting a round of strict reads.
func (g *group) beat(leader cluster.CoreID) {
	v := g.voters[leader]
	v.step(func() { v.raft.ReadIndex([]byte("beat")) })
}

// commit proposes a payload on the leader, and waits until some cores have applied it.
func (g *group) commit(leader cluster.CoreID, payload []byte, at ...cluster.CoreID) {
	g.t.Helper()
	v := g.voters[leader]
	g.await("the leader's log", func() (applied bool) {
		g.beat(leader)
		v.step(func() { applied = v.raft.BasicStatus().Applied == v.lastIndex })
		return applied
	})
	want := v.payloads.Load() + 1
	if !v.Propose(payload) {
		g.t.Fatalf("core %d took no proposal", leader)
	}
	for _, id := range at {
		g.await(fmt.Sprint("a commit on core ", id), func() bool {
			g.beat(leader)
			return g.voters[id].payloads.Load() >= want
		})
	}
}
