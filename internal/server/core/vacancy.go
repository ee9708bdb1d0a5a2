package core

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// finding is what is at the address where a core's seat was.
type finding int

const (
	nobody      finding = iota // the connection is refused, or another node answers
	unreachable                // a machine that is gone, or cut off
	hangsUp                    // a core that is starting, or a proxy without one
	silent                     // a core that is frozen, or some other program
	holder                     // the core itself
)

// patience is how long a finding must last before the seat counts as empty.
var patience = [holder]time.Duration{nobody: time.Second, unreachable: 3 * time.Second, hangsUp: 10 * time.Second, silent: time.Minute}

func (f finding) String() string {
	return [...]string{"nobody is there", "it is unreachable", "something there hangs up", "something there does not answer", "it is there"}[f]
}

// vacancy watches the address of a seat.
type vacancy struct {
	found finding
	since time.Time
}

// vacant reports whether a seat has been empty for long enough. Its error says that it is
// taken, and so that this core is a copy.
func (s *seeker) vacant(ctx context.Context, seat cluster.Core, own *wire.Standing) (bool, error) {
	if seat.Addr == "" || seat.Addr == own.Addr {
		return true, nil
	}
	found := s.probe(ctx, seat, own)
	if found == holder {
		return false, cluster.CopyError(seat.Name, seat.Addr)
	}
	v, watched := s.vacancies[seat.Addr]
	if !watched || v.found != found {
		v = vacancy{found: found, since: time.Now()}
		s.vacancies[seat.Addr] = v
	}
	if time.Since(v.since) < patience[found] {
		s.explain("making sure that the core is not still running at its old address", "old_addr", seat.Addr, "found", found.String())
		return false, nil
	}
	return true, nil
}

func (s *seeker) probe(ctx context.Context, seat cluster.Core, own *wire.Standing) finding {
	var other wire.Standing
	peer, err := s.member.ask(ctx, seat.Addr, wire.OpStanding, own, &other)
	dial, failed := errors.AsType[*net.OpError](err)
	switch {
	case !peer.Cluster.IsZero() && (peer.Cluster != own.Cluster || peer.Role != cluster.RoleCore || peer.Addr == own.Addr):
		return nobody
	case err == nil && other.Core == seat.ID, peer.Reads == cluster.Format1 && peer.Name == seat.Name:
		return holder
	case err == nil, peer.Reads == cluster.Format1, transport.Hopeless(err):
		return nobody
	case failed && dial.Op == "dial":
		return unreachable
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return hangsUp
	}
	return silent
}
