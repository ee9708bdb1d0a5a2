package service

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// refusalPeriod is how often the refusal of one node is logged, and maxRefusals how many
// nodes' are in that time.
const (
	refusalPeriod = 10 * time.Second
	maxRefusals   = 16
)

// serveUpgrade moves the cluster to the newest format, unless a node could not follow.
// One that starts just afterwards on an older release stops at that entry of the log.
func (s *Service) serveUpgrade(req *transport.Request) error {
	const goal = cluster.NewestFormat
	reached := func(a *replica.Applied) bool { return a.Format() >= goal }
	return s.Go(req, 0, adminTimeout, func(ctx context.Context) (codec.Encodable, error) {
		if reached(s.cfg.Replica.Applied()) {
			return wire.Number(goal), nil
		}
		if err := s.CatchUp(ctx); err != nil { // lest it miss a new core
			return nil, err
		}
		status, err := s.Survey(ctx)
		if err == nil && status.Format < goal {
			err = wire.CheckUpgrade(status.Started(&s.cfg.Replica.Applied().Config.Members), goal)
		}
		if err == nil {
			err = s.Enact(ctx, replica.FormatPayload(goal), reached)
		}
		return wire.Number(goal), err
	})
}

// Require returns an error that says what to do, unless the cluster has a format.
func (s *Service) Require(ctx context.Context, format cluster.Format, feature string) error {
	if s.cfg.Replica.Applied().Format() >= format {
		return nil
	}
	if err := s.CatchUp(ctx); err != nil {
		return err
	}
	if have := s.cfg.Replica.Applied().Format(); have < format {
		return wire.FormatRefusal(feature, format, have)
	}
	return nil
}

// refusals are the nodes whose refusal has lately been logged.
type refusals struct {
	mu    sync.Mutex
	since time.Time
	names []string
}

// screen keeps out a node that cannot read the cluster's format.
func (s *Service) screen(peer *wire.Hello) error {
	format := s.cfg.Replica.Applied().Format()
	if peer.Reads >= format {
		return nil
	}
	if s.refusals.isNews(peer.Name) {
		s.cfg.Server.Logger().Warn("refused a node of an older release; upgrade it", "name", peer.Name, "addr", peer.Addr, "reads_format", peer.Reads, "cluster_format", format)
	}
	return wire.Errorf(wire.CodeRefused, "the cluster has format %d, and the release of %s reads only format %d; upgrade that node", format, peer.Name, peer.Reads)
}

func (r *refusals) isNews(name string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.since) > refusalPeriod {
		r.since, r.names = time.Now(), nil
	}
	if len(r.names) == maxRefusals || slices.Contains(r.names, name) {
		return false
	}
	r.names = append(r.names, name)
	return true
}
