package service

import (
	"cmp"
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

const (
	// compactGrace lets the transactions and watches that are under way get past the
	// snapshots that are about to go.
	compactGrace = time.Second
	// CompactTimeout bounds the work on one core.
	CompactTimeout = 24 * time.Hour
)

// serveCompact gives up the history, and has every core return the space of what is dead.
func (s *Service) serveCompact(req *transport.Request) error {
	if _, err := s.serving(); err != nil {
		return err
	}
	return s.Go(req, 0, CompactTimeout, func(ctx context.Context) (codec.Encodable, error) {
		if err := s.forgetHistory(ctx); err != nil {
			return nil, err
		}
		applied := s.cfg.Replica.Applied()
		cores := slices.DeleteFunc(slices.Clone(applied.Config.Members.Cores), func(core cluster.Core) bool { return core.Disk == 0 })
		done := &wire.Compaction{Cores: make([]wire.Reclaimed, len(cores))}
		var asking sync.WaitGroup
		for i, core := range cores {
			asking.Go(func() {
				// On a connection of its own, which no pool closes for being idle.
				if _, err := transport.Ask(ctx, core.Addr, s.cfg.Server.Self(), wire.OpReclaim, wire.Number(applied.Index), &done.Cores[i]); err != nil {
					done.Cores[i] = wire.Reclaimed{Name: core.Name, Failure: err.Error()}
				}
			})
		}
		asking.Wait()
		return done, nil
	})
}

func (s *Service) forgetHistory(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	if err := cmp.Or(s.CatchUp(ctx), s.Require(ctx, cluster.Format2, "compact")); err != nil {
		return err
	}
	version := s.cfg.Replica.Applied().Version
	time.Sleep(compactGrace)
	return s.Enact(ctx, replica.HorizonPayload(version), func(a *replica.Applied) bool { return a.Horizon >= version })
}
