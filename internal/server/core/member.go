package core

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/gossip"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// member is a core's life under one ID in one lineage, or on the bench: at a new address,
// where it takes no part in Raft until it has found a seat.
type member struct {
	*Core
	id      disk.Identity
	benched bool

	server  *transport.Server
	replica *replica.Replica
	service *service.Service
	node    *broadcast.Node
	gossip  *gossip.Gossip
	vitals  *vitals
	free    atomic.Pointer[freeSpace]
	machine *machine
	seeker  *seeker
	wg      sync.WaitGroup
	// changes takes what is to be done to the storage between this member and the next.
	changes chan func() error
}

// newMember builds the parts of the server on its storage.
func (c *Core) newMember() (*member, error) {
	m := &member{Core: c, id: c.storage.dir.Current(), changes: make(chan func() error)}
	m.benched = m.id.Addr != c.Addr() || m.id.NextDisk != 0
	machine := &machine{db: c.storage.db, checkTransfer: m.checkTransfer}
	m.replica = replica.New(machine)
	machine.replica, m.machine = m.replica, machine

	m.server = transport.NewServer(c.greeting(&m.id), bufferBytes, c.log)
	m.server.Stranger, m.server.Gate = m.noticeStranger, c.cfg.Gate
	machine.ctx = m.server.Context()
	b := &backend{core: m, machine: machine, readers: make(chan struct{}, diskReaders)}
	m.service = service.New(service.Config{
		Server: m.server, Replica: m.replica, Backend: b, BufferBytes: bufferBytes,
		Placed: func(config *cluster.Config) bool {
			listed, _ := config.Members.ByID(m.id.Core)
			return !m.benched && listed.Addr == c.Addr()
		},
		Clock: func() time.Time { return m.vitals.now() },
		Alive: func() []wire.Node { return m.gossip.Alive() },
	})
	b.register()
	m.vitals, m.seeker = newVitals(m), newSeeker(m)
	m.free.Store(new(freeSpace))

	state, err := machine.reload()
	if err != nil {
		return nil, err
	}
	m.node, err = broadcast.NewNode(broadcast.Config{
		ID: m.id.Core, Server: m.server, Log: c.storage.log, Machine: machine, Applied: state,
		Regrouping: m.id.Regrouping, Benched: m.benched, RetainBytes: c.cfg.LogRetainBytes, Check: replica.NewPayloadCheck,
		OnLeader: m.service.LeaderChanged, Fail: c.fail, Clock: m.vitals.now, Logger: c.log,
		OnSave: func(took time.Duration) { m.service.Metrics().FsyncSeconds.Observe(took.Seconds()) },
	})
	if err != nil {
		return nil, err
	}
	machine.convert = m.node.Convert
	m.gossip, err = gossip.New(m.server, c.log)
	return m, err
}

// greeting is how the core introduces itself with an identity.
func (c *Core) greeting(id *disk.Identity) wire.Hello {
	return wire.Hello{
		Cluster: id.Cluster, Lineage: id.Regrouping.Lineage, Origin: id.Origin, Credentials: c.cfg.Gate.Credentials(),
		Node: wire.Node{Role: cluster.RoleCore, Name: c.Name(), Addr: c.Addr()},
	}
}

func (m *member) run() {
	m.watchRoom() // before any write
	m.service.Start(m.node)
	m.node.Start()
	m.member.Store(m)
	m.listener.Attach(m.server)
	m.wg.Go(func() { m.clock.Run(m.server.Context()) })
	m.every(seekPeriod, m.seeker.step)
	if m.benched { // the addresses that it knows may be those of its originals
		return
	}
	m.gossip.Start(m.otherCores)
	m.every(placementPeriod, m.placeOwners())
	m.every(upkeepPeriod, m.keepTime())
	m.every(upkeepPeriod, m.storage.db.Collect)
	m.every(upkeepPeriod, m.mendTime())
	m.every(vitalsPeriod, m.vitals.poll)
	m.every(roomPeriod, func(context.Context) error { m.watchRoom(); return nil })
	m.every(expiryPeriod, (&expirer{core: m}).step)
	m.every(enrolPeriod, m.stayEnrolled)
}

// every runs a chore at once and then periodically. Its error stops the core.
func (m *member) every(period time.Duration, chore func(ctx context.Context) error) {
	ctx := m.server.Context()
	m.wg.Go(func() {
		for ctx.Err() == nil {
			if err := chore(ctx); err != nil && ctx.Err() == nil {
				m.fail(err)
				return
			}
			select {
			case <-ctx.Done():
			case <-time.After(period):
			}
		}
	})
}

// members returns the cores at the addresses that they have in this lineage. There are none
// until the core has state.
func (m *member) members() (members cluster.Membership) {
	if config := m.replica.Applied().Config; config != nil {
		members, _ = m.id.Regrouping.Reseat(config.Members)
	}
	return members
}

// leave hands over the leadership and finishes the requests in progress.
func (m *member) leave() {
	if err := m.node.HandOver(m.failure); err != nil {
		m.log.Warn("could not hand over the leadership", "error", err)
	}
	m.service.Drain()
	m.gossip.Leave()
}

func (m *member) disconnect() {
	m.server.Close()
	m.node.Close()
	m.gossip.Close()
}

// wait returns once nothing of a disconnected member uses the storage.
func (m *member) wait() {
	m.node.Wait()
	m.server.Wait()
	m.service.Wait()
	m.wg.Wait()
	m.replica.Close()
}
