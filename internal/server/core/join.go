package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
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
			id.Cluster, id.Core = peer.Cluster, place.ID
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

// checkCluster refuses a directory if every node to be joined that answers is of
// another cluster.
func (c *Core) checkCluster(ctx context.Context, dir *disk.Dir) (refusal error) {
	for _, addr := range c.seeds() {
		attempt, cancel := context.WithTimeout(ctx, probeTimeout)
		peer, err := transport.Ask(attempt, addr, wire.Hello{Credentials: c.cfg.Gate.Credentials()}, wire.OpPing, wire.Empty{}, wire.Empty{})
		if cancel(); err != nil {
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
func (c *Core) otherCores() []string {
	config := c.replica.Applied().Config
	if config == nil {
		return c.seeds()
	}
	others := config.Members.Without(c.storage.identity().Core)
	return others.Addrs()
}

// stayEnrolled keeps this core's name and address right in the membership, and
// finds out if it has been removed, which a leader does not wait to tell it.
func (c *Core) stayEnrolled(ctx context.Context) (err error) {
	id := c.storage.identity()
	request := &wire.MemberRequest{Action: wire.MemberJoin, Name: c.Name(), Addr: c.Addr(), Disk: id.Disk, ID: id.Core}
	var listed cluster.Core
	if config := c.replica.Applied().Config; config != nil {
		listed, _ = config.Members.ByID(id.Core)
	}
	if listed.Name != request.Name || listed.Addr != request.Addr {
		_, err = c.node.ChangeMembers(ctx, request)
	}
	if wire.CodeOf(err) != wire.CodeRefused && !c.service.InTouch() {
		_, _, err = enrol(ctx, slices.Concat(c.otherCores(), c.seeds()), c.server.Self(), request)
	}
	if wire.CodeOf(err) == wire.CodeRefused {
		return err
	}
	return nil // the next round tries again
}

// noticeStranger stops a core that has just founded an empty cluster at an
// address where another cluster expects a member: the mark of a wiped disk.
func (c *Core) noticeStranger(peer wire.Hello) {
	applied := c.replica.Applied()
	if peer.Role == cluster.RoleCore && applied.Config != nil && applied.Version == 0 &&
		applied.Config.Members.LastID == 1 && !c.storage.identity().Restored {
		c.fail(fmt.Errorf("%s at %s expects a core of its cluster at this address, but %s holds a new, empty cluster. If this core's disk was wiped, "+
			"it cannot resume under its old ID: run `durclient member remove %s` for the core that was at %s, empty the directory, and start it with --join %s",
			peer.Name, peer.Addr, c.cfg.DataDir, cmp.Or(c.cfg.Name, "NAME"), c.Addr(), peer.Addr))
	}
}
