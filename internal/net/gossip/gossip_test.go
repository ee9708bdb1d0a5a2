package gossip_test

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/gossip"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var (
	must = testcluster.Must
	ours = cluster.ID{1}
)

// member is a node that does nothing but gossip.
type member struct {
	*gossip.Gossip
	self wire.Hello
	kill func()
	// strangers hears of callers of another cluster.
	strangers chan wire.Hello
}

// start starts a member that joins cores. Without an address it gets a new one.
func start(t *testing.T, id cluster.ID, node wire.Node, cores ...*member) *member {
	t.Helper()
	if node.Addr == "" {
		node.Addr = local.Loopback() + ":0"
	}
	listener, err := transport.Listen(node.Addr, "")
	must(t, err)
	node.Addr = listener.Addr()
	m := &member{self: wire.Hello{Cluster: id, Node: node}, strangers: make(chan wire.Hello, 1)}
	logger := slog.New(slog.DiscardHandler)
	server := transport.NewServer(m.self, units.MiB, logger)
	server.Stranger = func(peer wire.Hello) {
		select {
		case m.strangers <- peer:
		default:
		}
	}
	m.Gossip, err = gossip.New(server, logger)
	must(t, err)
	listener.Attach(server)
	m.Start(func() (addrs []string) {
		for _, core := range cores {
			addrs = append(addrs, core.self.Addr)
		}
		return addrs
	})
	m.kill = sync.OnceFunc(func() {
		listener.Close()
		server.Close()
		m.Close()
		server.Wait()
	})
	t.Cleanup(m.kill)
	return m
}

func named(role cluster.Role) wire.Node { return wire.Node{Role: role, Name: role.String() + "1"} }

// wantTogether waits until each of the members believes just these to be up.
func wantTogether(t *testing.T, members ...*member) {
	t.Helper()
	var want []wire.Node
	for _, m := range members {
		want = append(want, m.self.Node)
	}
	slices.SortFunc(want, func(a, b wire.Node) int { return strings.Compare(a.Addr, b.Addr) })
	testcluster.Eventually(t, func() error {
		for _, m := range members {
			if got := m.Alive(); !slices.Equal(got, want) {
				return fmt.Errorf("%s knows of %v; want %v", m.self.Name, got, want)
			}
		}
		return nil
	})
}

func wantOwnerAt(t *testing.T, m *member, name, want string) {
	t.Helper()
	if got := m.VnodeAddr(name); got != want {
		t.Errorf("%s has %s at %q; want %q", m.self.Name, name, got, want)
	}
}

func TestMembersComeAndGo(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	owner, cache := start(t, ours, named(cluster.RoleVnode), core), start(t, ours, named(cluster.RoleCache), core)
	wantTogether(t, core, owner, cache)
	wantOwnerAt(t, cache, "vnode1", owner.self.Addr)
	wantOwnerAt(t, owner, "cache1", "")
	wantOwnerAt(t, owner, "core1", "")

	owner.Leave()
	owner.kill()
	owner.Leave() // after Close it does nothing
	wantTogether(t, core, cache)
	wantOwnerAt(t, cache, "vnode1", "")

	owner = start(t, ours, owner.self.Node, core)
	wantTogether(t, core, owner, cache)
}

func TestOwnerThatCrashesComesBackElsewhere(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	before := start(t, ours, named(cluster.RoleVnode), core)
	wantTogether(t, core, before)
	before.kill()
	after := start(t, ours, named(cluster.RoleVnode), core)
	wantTogether(t, core, after)
	wantOwnerAt(t, core, "vnode1", after.self.Addr)
}

func TestAddressThatChangesHandsAtOnce(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	owner := start(t, ours, named(cluster.RoleVnode), core)
	wantTogether(t, core, owner)
	owner.kill()
	wantTogether(t, core, start(t, ours, wire.Node{Role: cluster.RoleCache, Name: "cache1", Addr: owner.self.Addr}, core))
	wantOwnerAt(t, core, "vnode1", "")
}

// The core comes back knowing nobody, after the vnode has given it up.
func TestCoreThatWasGivenUpIsJoinedAgain(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	owner := start(t, ours, named(cluster.RoleVnode), core)
	wantTogether(t, core, owner)
	core.kill()
	wantTogether(t, owner)
	wantTogether(t, start(t, ours, core.self.Node), owner)
}

func TestClustersDoNotMix(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	stranger := start(t, cluster.ID{2}, named(cluster.RoleVnode), core)
	for range 2 { // so the first attempt is over
		select {
		case <-core.strangers:
		case <-testcluster.Context(t).Done():
			t.Fatal("the stranger was not refused")
		}
	}
	wantTogether(t, core)
	wantTogether(t, stranger)
}

func TestBadPacketsDoNoHarm(t *testing.T) {
	t.Parallel()
	core := start(t, ours, named(cluster.RoleCore))
	conn, err := transport.Dial(testcluster.Context(t), core.self.Addr, wire.Hello{Cluster: ours, Node: named(cluster.RoleCache)})
	must(t, err)
	defer conn.Close()
	for kind := range 256 {
		must(t, conn.Write(wire.OpGossipPacket, 0, wire.Blob{byte(kind), 0xff, 0xc1}[:kind%4]))
	}
	must(t, conn.Write(wire.OpGossipPacket, 0, make(wire.Blob, 65*units.KiB)))
	if err := conn.Expect(wire.OpReply, testcluster.Patience, wire.Empty{}); wire.CodeOf(err) != wire.CodeTooLarge {
		t.Errorf("an oversized packet: %v", err)
	}
	wantTogether(t, core, start(t, ours, named(cluster.RoleVnode), core))
}
