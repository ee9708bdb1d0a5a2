package vnode

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/gossip"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/steady"
)

// streamTimeout is how long a core may be silent while it sends state or rows.
const streamTimeout = 3 * time.Second

var errTooLittleMemory = errors.New("--max-memory is too small")

// member is a vnode's life in one cluster.
type member struct {
	node     *Node
	server   *transport.Server
	store    *store
	replica  *replica.Replica
	service  *service.Service
	follower *broadcast.Follower
	gossip   *gossip.Gossip
	reader   *reader
	wg       sync.WaitGroup

	// heard is the membership according to the last discovery, for a node
	// that has fallen so far behind that its own is of no use.
	heard atomic.Pointer[cluster.Membership]
}

func startMember(ctx context.Context, n *Node, found *discovery) (*member, error) {
	self := wire.Hello{Cluster: found.peer.Cluster, Lineage: found.peer.Lineage, Origin: found.peer.Origin, Node: n.self, Credentials: n.cfg.Gate.Credentials()}
	buffers := bufferBytes(n.cfg.MaxMemory)
	m := &member{node: n, server: transport.NewServer(self, buffers, n.log)}
	m.server.Gate = n.cfg.Gate
	m.heard.Store(&found.members)
	m.store = newStore(m)
	m.replica = replica.New(m.store)
	m.reader = newReader(m)
	clock := steady.New(time.Now, n.log)
	m.service = service.New(service.Config{
		Server: m.server, Replica: m.replica, Backend: m.reader, Prefetch: m.store.prefetch, BufferBytes: buffers, Clock: clock.Now,
		Alive: func() []wire.Node { return m.gossip.Alive() },
	})
	m.server.HandlePerConn(wire.OpFetch, func() transport.Handler {
		return m.service.NewReadHandler(service.Reader{Try: m.reader.tryServe, Wait: m.reader.serve})
	})
	m.registerRelays()
	m.follower = broadcast.NewFollower(broadcast.FollowerConfig{
		Self: self, Members: m.members, Apply: m.replica.Apply, PreferLeader: !n.cfg.CacheOnly, OnLeader: m.service.LeaderChanged,
	})
	err := m.restart(ctx)
	if err == nil {
		m.gossip, err = gossip.New(m.server, n.log)
	}
	if err != nil {
		return nil, err
	}
	m.service.Start(m.follower)
	n.listener.Attach(m.server)
	m.gossip.Start(func() []string { return m.members().Addrs() })
	m.wg.Go(m.store.loadLoop)
	m.wg.Go(m.store.warmLoop)
	m.wg.Go(m.store.upkeepLoop)
	m.wg.Go(func() { clock.Run(m.server.Context()) })
	return m, nil
}

func (m *member) close() {
	m.server.Close()
	m.follower.Close()
	m.gossip.Close()
	m.reader.peers.Close()
	m.reader.bulk.Close()
	m.server.Wait()
	m.service.Wait()
	m.wg.Wait()
	m.replica.Close()
}

func (m *member) members() *cluster.Membership {
	heard := m.heard.Load()
	if config := m.replica.Applied().Config; config != nil && config.Members.Epoch >= heard.Epoch {
		return &config.Members
	}
	return heard
}

// cores returns the cores' addresses. The one being followed comes first, as it
// is known to have everything that this node has applied.
func (m *member) cores() []string {
	addrs := m.members().Addrs()
	if i := slices.Index(addrs, m.follower.Source()); i > 0 {
		addrs[0], addrs[i] = addrs[i], addrs[0]
	}
	return addrs
}

// follow applies the log until ctx ends, an entry cannot be applied, or another
// cluster turns out to have replaced this one.
func (m *member) follow(ctx context.Context) (successor *discovery, err error) {
	self := m.server.Self()
	for warned := (time.Time{}); ; {
		err := m.follower.Follow(ctx, m.replica.Applied().Index+1)
		switch {
		case errors.Is(err, broadcast.ErrBehind):
			m.node.log.Warn("fell behind the retained log; dropping everything held")
			if err = m.restart(ctx); err == nil {
				continue
			}
			m.node.log.Warn("cannot start again yet", "error", err)
		case !errors.Is(err, broadcast.ErrNoCore):
			return nil, err
		}

		addrs := m.members().Addrs()
		for _, node := range m.gossip.Alive() {
			if node.Role == cluster.RoleCore {
				addrs = append(addrs, node.Addr)
			}
		}
		switch found, err := m.node.discover(ctx, addrs, &self); {
		case err == nil && !self.Meets(&found.peer):
			return found, nil
		case err == nil:
			m.heard.Store(&found.members)
		case errors.Is(err, errUnrelated) && time.Since(warned) > time.Minute:
			warned = time.Now()
			m.node.log.Warn("waiting for this vnode's own cores", "error", err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(retryPause):
		}
	}
}

// restart drops what the node holds, and continues from a core's present state.
func (m *member) restart(ctx context.Context) error {
	err := errors.New("no core has an address yet")
	for _, addr := range m.cores() {
		if err = m.restartFrom(ctx, addr); err == nil || errors.Is(err, errTooLittleMemory) {
			break
		}
	}
	return err
}

func (m *member) restartFrom(ctx context.Context, addr string) error {
	conn, err := transport.OpenStream(ctx, addr, m.server.Self(), wire.OpState, wire.Empty{})
	if err != nil {
		return err
	}
	defer conn.Close()
	start := new(cluster.State)
	if err := conn.Expect(wire.OpChunk, streamTimeout, start); err != nil {
		return err
	}
	if start.Position.Index <= m.replica.Applied().Index {
		return fmt.Errorf("the core at %s is behind this node", addr)
	}
	if window, limit := start.Config.Settings.WindowBytes, m.node.cfg.MaxMemory; window > dataBytes(limit) {
		return fmt.Errorf("%w: %v leaves %v for data, and the cluster's certification window alone may take %v",
			errTooLittleMemory, units.Bytes(limit), units.Bytes(dataBytes(limit)), units.Bytes(window))
	}
	if old := m.store.state.Load(); old != nil { // make room for a second window
		old.fit(max(0, m.store.budget()-start.Config.Settings.WindowBytes))
	}
	window := func(load func([]byte) error) error {
		return conn.ReceiveStream(streamTimeout, func(body *codec.Reader) error {
			var records wire.Blob
			if err := body.Whole(&records); err != nil {
				return err
			}
			return load(records)
		}, wire.Empty{})
	}
	return m.replica.Restore(start, window, func(windowBytes int) { m.store.reset(start, windowBytes) })
}
