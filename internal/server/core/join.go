package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const (
	enrolPeriod  = 500 * time.Millisecond
	enrolTimeout = 5 * time.Second
	probeTimeout = 500 * time.Millisecond
)

// enrol asks the nodes at addrs, one after the other, to carry out a MemberJoin.
func enrol(ctx context.Context, addrs []string, self wire.Hello, request *wire.MemberRequest) (peer wire.Hello, roster wire.Roster, err error) {
	err = errors.New("there is no other node to ask")
	for _, addr := range addrs {
		attempt, cancel := context.WithTimeout(ctx, enrolTimeout)
		peer, err = transport.Ask(attempt, addr, self, wire.OpMember, request, &roster)
		if cancel(); err == nil || wire.CodeOf(err) == wire.CodeRefused {
			break
		}
	}
	return peer, roster, err
}

// join gets a new data directory a place in a cluster. The directory's mark is
// durable first, so that after a crash it asks for the same place again.
func (c *Core) join(ctx context.Context, s *storage, name string) error {
	if err := s.dir.Begin(false); err != nil {
		return err
	}
	id := s.dir.Identity
	request := &wire.MemberRequest{Action: wire.MemberJoin, Name: name, Addr: c.Addr(), Disk: id.Disk}
	self := wire.Hello{Node: wire.Node{Role: cluster.RoleCore, Name: name, Addr: c.Addr()}, Credentials: c.cfg.Gate.Credentials()}
	for attempt := 0; ; attempt++ {
		peer, roster, err := enrol(ctx, c.seeds(), self, request)
		if wire.CodeOf(err) == wire.CodeRefused {
			return errors.Join(fmt.Errorf("cannot join: %w", err), s.dir.Abandon())
		}
		if wire.CodeOf(err) == wire.CodeDenied {
			return fmt.Errorf("cannot join: %w; check --tls-cert and --tls-ca", err)
		}
		if place, ok := roster.Members.ByName(name); err == nil && ok {
			id.Cluster, id.Core, id.Addr = peer.Cluster, place.ID, c.Addr()
			id.Regrouping.Lineage, id.Origin = peer.Lineage, peer.Origin
			break
		}
		if attempt%50 == 5 {
			c.log.Warn("still trying to join", "through", c.cfg.Join, "error", err)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("cannot join: %w", errors.Join(ctx.Err(), err))
		case <-time.After(100 * time.Millisecond):
		}
	}
	if err := s.open(disk.Create, c.log); err != nil {
		return err
	}
	return s.complete(id)
}

func (c *Core) seeds() []string {
	return slices.DeleteFunc(slices.Clone(c.cfg.Join), func(addr string) bool { return addr == c.Addr() })
}

// greet returns who is at an address, whatever its cluster.
func (c *Core) greet(ctx context.Context, addr string) (wire.Hello, error) {
	return c.ask(ctx, addr, wire.OpPing, wire.Empty{}, wire.Empty{})
}

// ask makes a request without naming a cluster, so it binds nobody.
func (c *Core) ask(ctx context.Context, addr string, op wire.Op, request codec.Encodable, reply codec.Decodable) (wire.Hello, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return transport.Ask(ctx, addr, wire.Hello{Node: wire.Node{Role: cluster.RoleCore, Addr: c.Addr()}, Credentials: c.cfg.Gate.Credentials()}, op, request, reply)
}

// checkAddr refuses to start if a core of the cluster answers at this one's address. That
// is another process, for this one does not serve yet.
func (c *Core) checkAddr(ctx context.Context, dir *disk.Dir) error {
	if c.cfg.Advertise == "" { // it has bound the address itself
		return nil
	}
	if peer, err := c.greet(ctx, c.Addr()); err == nil && peer.Cluster == dir.Identity.Cluster && peer.Role == cluster.RoleCore {
		return fmt.Errorf("--advertise leads to another core. Unless that flag is wrong, %w", cluster.CopyError(peer.Name, c.Addr()))
	}
	return nil
}

// checkCluster refuses a directory if every node to be joined that answers is of
// another cluster.
func (c *Core) checkCluster(ctx context.Context, dir *disk.Dir) (refusal error) {
	for _, addr := range c.seeds() {
		peer, err := c.greet(ctx, addr)
		if err != nil {
			continue
		}
		if peer.Cluster == dir.Identity.Cluster {
			return nil
		}
		refusal = fmt.Errorf("data directory %s belongs to cluster %v, but %s at %s belongs to cluster %v; check --data-dir and --join",
			dir.Path, dir.Identity.Cluster, peer.Name, addr, peer.Cluster)
	}
	return refusal
}

// otherCores returns the addresses of the cores besides this one, or the seeds
// while those are not known.
func (m *member) otherCores() []string {
	members := m.members()
	if len(members.Cores) == 0 {
		return m.seeds()
	}
	others := members.Without(m.id.Core)
	return others.Addrs()
}

// stayEnrolled keeps this core's name and address right in the membership, and
// finds out if it has been removed, which a leader does not wait to tell it.
func (m *member) stayEnrolled(ctx context.Context) (err error) {
	request := &wire.MemberRequest{Action: wire.MemberJoin, Name: m.Name(), Addr: m.Addr(), Disk: m.id.Disk, ID: m.id.Core}
	inTouch := m.service.InTouch()
	members := m.members()
	listed, _ := members.ByID(m.id.Core)
	if listed.Name != request.Name || listed.Addr != request.Addr {
		_, err = m.node.ChangeMembers(ctx, request)
	}
	if wire.CodeOf(err) != wire.CodeRefused && !inTouch {
		_, _, err = enrol(ctx, slices.Concat(m.otherCores(), m.seeds()), m.server.Self(), request)
	}
	switch leaving := m.storage.dir.Current().Leaving; {
	case wire.CodeOf(err) == wire.CodeRefused && leaving:
		return m.seeker.bench(ctx)
	case wire.CodeOf(err) == wire.CodeRefused:
		return err
	case leaving && inTouch && listed.ID != 0: // no request of its own is left in the log
		return m.storage.dir.Amend(func(id *disk.Identity) { id.Leaving = false })
	}
	return nil // the next round tries again
}

// noticeStranger stops a core that has just founded an empty cluster at an
// address where another cluster expects a member: the mark of a wiped disk.
func (m *member) noticeStranger(peer wire.Hello) {
	applied := m.replica.Applied()
	if peer.Role == cluster.RoleCore && applied.Config != nil && applied.Version == 0 &&
		applied.Config.Members.LastID == 1 && !m.id.Restored {
		m.fail(fmt.Errorf("%s at %s expects a core of its cluster at this address, but %s holds a new, empty cluster. If this core's disk was wiped, "+
			"it cannot resume under its old ID: run `durclient member remove %s` for the core that was at %s, empty the directory, and start it with --join %s",
			peer.Name, peer.Addr, m.cfg.DataDir, cmp.Or(m.cfg.Name, "NAME"), m.Addr(), peer.Addr))
	}
}
