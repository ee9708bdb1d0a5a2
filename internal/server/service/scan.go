package service

import (
	"context"
	"sync"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func (s *Service) serveScan(req *transport.Request) error {
	request := new(wire.ScanRequest)
	if err := req.Body.Whole(request); err != nil {
		return err
	}
	if _, err := s.serving(); err != nil {
		return err
	}
	arrived := s.freshness.now()
	return s.Go(req, len(request.Range.Start)+len(request.Range.End), readTimeout, func(ctx context.Context) (codec.Encodable, error) {
		defer s.timeSlowRead(arrived)
		reply := new(wire.ScanReply)
		paging := sync.OnceValue(func() error { return s.awaitPage(ctx) })
		return reply, s.readAt(ctx, request.When, arrived, func(at Moment, due func(kv.Time)) (err error) {
			if err = paging(); err == nil {
				reply.Snapshot, reply.Time = at.Version, at.Time
				reply.Page, err = s.cfg.Backend.Scan(ctx, at.Version, &request.Scan)
			}
			for i := range reply.Rows {
				due(reply.Rows[i].Deadline)
			}
			return err
		})
	})
}

// newPages returns a token for each page of a scan that may be in memory at one time.
// A page's size is not known beforehand, so the budget for tasks cannot cover it.
func newPages(bufferBytes int64) chan struct{} {
	return make(chan struct{}, max(4, bufferBytes/(2*wire.ReplyBytes)))
}

// awaitPage takes a token until ctx ends, which is after the answer has been queued.
func (s *Service) awaitPage(ctx context.Context) error {
	select {
	case s.pages <- struct{}{}:
		context.AfterFunc(ctx, func() { <-s.pages })
		return nil
	case <-ctx.Done():
		s.metrics.Overloads.Inc()
		return wire.Errorf(wire.CodeOverloaded, "%s has too many scans in progress", s.name)
	}
}
