package core

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/ramdur/ramdur/broadcast"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/server/service"
)

const (
	roomPeriod = 50 * time.Millisecond
	// lastBytes are left alone whatever happens, so that the core can start again.
	lastBytes = 8 * units.MiB
	// leastRetained is the log that is kept however short of space the core is.
	leastRetained = units.MiB
	// inflowMemory is about how long an entry takes from its arrival to all of its files.
	inflowMemory = time.Second
)

// freeSpace is how a core's disk stands.
type freeSpace struct {
	// bytes is what the disk has left, and spare what it will have after the next checkpoint.
	bytes, spare int64
	room         wire.Room
	inflow       inflow
}

// inflow is how much the log has lately grown. Those entries have yet to be copied to the
// database, and no refusal can stop that.
type inflow struct {
	at              time.Time
	logBytes, bytes int64
}

func (f inflow) next(now time.Time, logBytes int64) inflow {
	left := float64(f.bytes) * math.Exp(-float64(now.Sub(f.at))/float64(inflowMemory))
	return inflow{at: now, logBytes: logBytes, bytes: min(logBytes, int64(left)+max(0, logBytes-f.logBytes))}
}

// measureDisk returns how the disk stands, given how it stood before.
func (m *member) measureDisk(before *freeSpace) *freeSpace {
	own := &freeSpace{spare: math.MaxInt64, inflow: before.inflow.next(time.Now(), m.storage.log.Bytes())}
	if usage, err := m.guard.GetDiskUsage(m.cfg.DataDir); err == nil && usage.TotalBytes > 0 {
		own.bytes = int64(usage.AvailBytes)
		own.spare = own.bytes - m.storage.db.UnflushedBytes()
		own.room = roomOf(own.spare-own.inflow.bytes, int64(usage.TotalBytes), before.room)
	}
	return own
}

// checkTransfer ends a state transfer before it fills the disk. The longer it has taken, the
// longer the next one must wait.
func (m *member) checkTransfer(began time.Time) error {
	if m.measureDisk(m.free.Load()).spare >= 2*lastBytes {
		return nil
	}
	m.machine.stranded.Store(new(time.Now().Add(min(max(10*time.Since(began), time.Second), time.Minute))))
	return wire.Errorf(wire.CodeDiskFull, "%s has too little free disk space for a second copy of the data; free some space there, or replace the core", m.Name())
}

// roomOf judges the spare bytes of a disk. A core needs room for the commits that are on
// their way, and to rewrite some files in order to drop what has been deleted.
func roomOf(spare, total int64, before wire.Room) wire.Room {
	short := max(min(total/4, 256*units.MiB), 4*lastBytes)
	limits := [...]int64{wire.RoomLow: max(short*3/2, min(total/10, 10*units.GiB)), wire.RoomShort: short, wire.RoomNone: short / 3}
	for room := wire.RoomNone; room > wire.RoomEnough; room-- {
		// Leaving a state takes a little more than entering it.
		if spare < limits[room] || room <= before && spare < limits[room]+short/16 {
			return room
		}
	}
	return wire.RoomEnough
}

// watchRoom measures the disk, and tells the node what that and the other cores' disks mean.
func (m *member) watchRoom() {
	before, retryAt := m.free.Load(), m.machine.stranded.Load()
	own := m.measureDisk(before)
	if retryAt != nil { // the others must not count on a core that cannot catch up
		own.room = max(own.room, wire.RoomShort)
	}
	m.free.Store(own)

	members := m.members()
	voters := len(members.Voters())
	roomy, short, unheard := m.vitals.rooms(slices.DeleteFunc(members.Voters(), func(c cluster.Core) bool { return c.ID == m.id.Core }))
	dispensable := 2*roomy > voters
	switch self, listed := members.ByID(m.id.Core); {
	case !listed || self.Learner:
		dispensable = true
	case own.room < wire.RoomShort:
		roomy++
	default:
		short++
	}
	space := broadcast.Space{
		RetainBytes: min(m.cfg.LogRetainBytes, max(leastRetained, own.spare/4)),
		Full:        short > 0 && 2*(roomy+unheard) <= voters,
		Short:       retryAt != nil && time.Now().Before(*retryAt),
		Aside:       own.room == wire.RoomNone && dispensable || own.spare-own.inflow.bytes < lastBytes,
	}
	m.logRoom(before, own, space.Full)
	m.node.SetSpace(space)
}

func (m *member) logRoom(before, now *freeSpace, full bool) {
	free := slog.String("free", units.Bytes(now.bytes).String())
	switch {
	case now.room == before.room:
	case now.room == wire.RoomEnough:
		m.log.Info("the disk has room again", free)
	case now.room > before.room:
		m.log.Warn([...]string{
			wire.RoomLow:   "free disk space is low",
			wire.RoomShort: "free disk space is too low for the data to grow",
			wire.RoomNone:  "the disk is nearly full; this core stands aside if the others can go on without it",
		}[now.room], free, "data_dir", m.cfg.DataDir)
	}
	switch {
	case full == m.node.DiskFull():
	case full:
		m.log.Warn("no majority of the cores has free disk space; refusing all writes but deletes")
	default:
		m.log.Info("a majority of the cores has free disk space again; taking writes")
	}
}

// serveReclaim returns the space of all that is dead once a log entry has been applied.
func (b *backend) serveReclaim(req *transport.Request) error {
	var index wire.Number
	if err := req.Body.Whole(&index); err != nil {
		return err
	}
	c := b.core
	return c.service.Go(req, 0, service.CompactTimeout, func(ctx context.Context) (codec.Encodable, error) {
		applying, cancel := context.WithTimeout(ctx, 5*waitTimeout)
		defer cancel()
		if _, err := c.replica.Await(applying, func(a *replica.Applied) bool { return a.Index >= uint64(index) }); err != nil {
			return nil, wire.Errorf(wire.CodeUnavailable, "it is behind the log")
		}
		done := &wire.Reclaimed{Name: c.Name(), BytesBefore: c.storage.bytes()}
		err := errors.Join(c.node.Trim(min(c.cfg.LogRetainBytes, 4*leastRetained)), c.storage.db.Compact(ctx))
		done.BytesAfter = c.storage.bytes()
		return done, err
	})
}
