package service

import (
	"context"

	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/transport"
	"github.com/ramdur/ramdur/internal/wire"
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
	return s.Go(req, len(request.Range.Start)+len(request.Range.End), readTimeout, func(ctx context.Context) (_ codec.Encodable, err error) {
		defer s.timeSlowRead(arrived)
		reply := new(wire.ScanReply)
		if reply.Snapshot, err = s.snapshot(ctx, request.When, arrived); err == nil {
			reply.Page, err = s.cfg.Backend.Scan(ctx, reply.Snapshot, &request.Scan)
		}
		return reply, err
	})
}
