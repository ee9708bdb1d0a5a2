// Package gossip finds the nodes of a cluster and suspects dead ones, with
// memberlist. What it believes only steers requests and prompts the leader; it
// never decides anything that is replicated.
package gossip

import (
	"bytes"
	"context"
	"log"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// memberlist forgets the dead, so a long split never heals unaided. Cores
	// that are missing are therefore joined again every rejoinPeriod.
	rejoinPeriod = time.Second
	leaveTimeout = 500 * time.Millisecond
)

// Gossip is one node's part in the gossip.
type Gossip struct {
	self    wire.Node
	list    *memberlist.Memberlist
	carrier *carrier
	cancel  context.CancelFunc

	ending sync.Mutex
	closed bool

	mu     sync.Mutex
	byAddr map[string]wire.Node
	view   atomic.Pointer[view]
}

type view struct {
	nodes  []wire.Node
	owners map[string]string // the address of each owning vnode
}

// New registers gossip with the server, whose port it shares. Start sets it going.
func New(server *transport.Server, logger *slog.Logger) (*Gossip, error) {
	g := &Gossip{self: server.Self().Node, carrier: newCarrier(server), byAddr: map[string]wire.Node{}, cancel: func() {}}
	g.view.Store(new(view))

	cfg := memberlist.DefaultLANConfig()
	cfg.Name, cfg.Transport, cfg.RequireNodeNames = g.self.Addr, g.carrier, true
	cfg.Delegate, cfg.Events = delegate{g}, delegate{g}
	cfg.Logger = log.New(logWriter{logger}, "", 0)
	cfg.EnableCompression = false
	cfg.TCPTimeout = 2 * time.Second
	cfg.ProbeInterval, cfg.ProbeTimeout = 500*time.Millisecond, 300*time.Millisecond
	cfg.SuspicionMaxTimeoutMult, cfg.AwarenessMaxMultiplier = 2, 4
	cfg.GossipInterval = 100 * time.Millisecond
	cfg.PushPullInterval = 5 * time.Second
	var err error
	if g.list, err = memberlist.Create(cfg); err != nil {
		return nil, err
	}
	return g, nil
}

// Start joins the cores that cores returns, and keeps doing so.
func (g *Gossip) Start(cores func() []string) {
	ctx, cancel := context.WithCancel(context.Background())
	g.cancel = cancel
	go func() {
		for round := 1; ctx.Err() == nil; round++ {
			var joins sync.WaitGroup
			for _, addr := range cores() {
				if !slices.ContainsFunc(g.Alive(), func(n wire.Node) bool { return n.Addr == addr }) {
					// A core that is down is tried again in the next round.
					joins.Go(func() { _, _ = g.list.Join([]string{addr + "/" + placeholder.String()}) })
				}
			}
			joins.Wait()
			if round%60 == 0 {
				g.carrier.peers.Prune()
			}
			pause := rejoinPeriod
			if len(g.Alive()) == 1 {
				pause /= 10
			}
			select {
			case <-ctx.Done():
			case <-time.After(pause):
			}
		}
	}()
}

// Alive returns the nodes that are believed to be up, this one among them. The
// result must not be modified.
func (g *Gossip) Alive() []wire.Node { return g.view.Load().nodes }

// VnodeAddr returns the address of an owning vnode, or "" if it is not believed
// to be up.
func (g *Gossip) VnodeAddr(name string) string { return g.view.Load().owners[name] }

// Leave tells the others that this node is going.
func (g *Gossip) Leave() {
	g.ending.Lock()
	defer g.ending.Unlock()
	if g.cancel(); !g.closed { // memberlist would panic
		_ = g.list.Leave(leaveTimeout) // those who miss it find out by probing
	}
}

// Close stops the gossip.
func (g *Gossip) Close() {
	g.ending.Lock()
	defer g.ending.Unlock()
	g.cancel()
	g.closed = true
	_ = g.list.Shutdown() // it only logs its errors
}

func (g *Gossip) update(member *memberlist.Node, alive bool) {
	var node wire.Node
	valid := codec.Unmarshal(member.Meta, &node) == nil && node.Addr == member.Name && node.Role != cluster.RoleClient

	g.mu.Lock()
	defer g.mu.Unlock()
	if delete(g.byAddr, member.Name); alive && valid {
		g.byAddr[member.Name] = node
	}
	next := &view{owners: map[string]string{}}
	for _, addr := range slices.Sorted(maps.Keys(g.byAddr)) {
		n := g.byAddr[addr]
		next.nodes = append(next.nodes, n)
		// A vnode that comes back at a new address overlaps with its old self.
		if n.Role == cluster.RoleVnode && (next.owners[n.Name] == "" || n == node) {
			next.owners[n.Name] = addr
		}
	}
	g.view.Store(next)
}

// delegate is called by memberlist, at times under its own lock.
type delegate struct{ g *Gossip }

func (d delegate) NodeMeta(int) []byte             { return codec.Marshal(&d.g.self) }
func (d delegate) NotifyJoin(n *memberlist.Node)   { d.g.update(n, true) }
func (d delegate) NotifyUpdate(n *memberlist.Node) { d.g.update(n, true) }
func (d delegate) NotifyLeave(n *memberlist.Node)  { d.g.update(n, false) }
func (delegate) NotifyMsg([]byte)                  {}
func (delegate) GetBroadcasts(int, int) [][]byte   { return nil }
func (delegate) LocalState(bool) []byte            { return nil }
func (delegate) MergeRemoteState([]byte, bool)     {}

type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(line []byte) (int, error) {
	w.log.Debug("gossip", "detail", string(bytes.TrimSpace(line)))
	return len(line), nil
}
