package service

import (
	"context"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// A key is gone once log time has passed its deadline, however long its delete takes to
// follow. So a snapshot comes with a log time at which it was the newest, and its reader
// leaves out the keys that had expired by then. An update names the first deadline among
// the keys that it saw, and does not commit after that.

// stampPatience is how long a read waits for log time to pass a deadline. The leader sees to
// that at once, so only a clock that is ahead of the leader's makes it wait so long.
const stampPatience = 300 * time.Millisecond

// Now returns the time by this node's clock.
func (s *Service) Now() kv.Time { return kv.Time(s.cfg.Clock().UnixNano()) }

// AwaitTime gives log time a short while to pass a deadline that has passed by the clock.
func (s *Service) AwaitTime(ctx context.Context, deadline kv.Time) {
	ctx, cancel := context.WithTimeout(ctx, stampPatience)
	defer cancel()
	_, _ = s.cfg.Replica.Await(ctx, func(a *replica.Applied) bool { return a.Time > deadline })
}

// readAt chooses a snapshot and calls read, which tells due of each deadline that it finds.
// A strict read is made again if one has passed by the clock and not yet in the log.
func (s *Service) readAt(ctx context.Context, when wire.When, arrived time.Duration, read func(at Moment, due func(kv.Time)) error) error {
	at, err := s.snapshot(ctx, when, arrived)
	if err != nil {
		return err
	}
	var overdue kv.Time
	now := s.Now()
	err = read(at, func(deadline kv.Time) {
		if deadline.Before(now) {
			overdue = max(overdue, deadline)
		}
	})
	if err != nil || when.Mode != wire.Fresh || when.MaxStale != 0 || at.Time == 0 || overdue < at.Time {
		return err
	}
	s.AwaitTime(ctx, overdue)
	return read(momentOf(s.cfg.Replica.Applied()), func(kv.Time) {})
}

// Moment is a snapshot with the time by which its keys are taken for expired.
type Moment struct {
	Version kv.Version
	Time    kv.Time
}

func momentOf(a *replica.Applied) Moment { return Moment{a.Version, a.ReadersTime()} }

// serveTimeOf is for a transaction that has its snapshot from a near cache.
func (s *Service) serveTimeOf(req *transport.Request) error {
	var snapshot wire.Number
	if err := req.Body.Whole(&snapshot); err != nil {
		return err
	}
	return s.Go(req, 0, readTimeout, func(ctx context.Context) (codec.Encodable, error) {
		if err := s.cfg.Replica.AwaitVersion(ctx, kv.Version(snapshot)); err != nil {
			return nil, err
		}
		return wire.Number(s.cfg.Replica.TimeOf(kv.Version(snapshot))), nil
	})
}
