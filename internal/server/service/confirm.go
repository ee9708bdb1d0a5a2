package service

import (
	"bytes"
	"context"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
)

// serveConfirm tells whether what a transaction read is still so, after every commit that
// was acknowledged before the request. That costs a strict read, and nothing in the log.
func (s *Service) serveConfirm(req *transport.Request) error {
	encoded, trial := bytes.Clone(req.Body.Rest()), new(kv.Trial)
	if err := codec.Unmarshal(encoded, trial); err != nil {
		return err
	}
	if _, err := s.serving(); err != nil {
		return err
	}
	arrived, now := s.freshness.now(), s.Now()
	return s.Go(req, 2*len(encoded), readTimeout, func(ctx context.Context) (codec.Encodable, error) {
		if err := s.awaitFresh(ctx, arrived, 0); err != nil {
			return nil, err
		}
		if trial.Expires.Before(now) {
			s.AwaitTime(ctx, trial.Expires)
		}
		if len(trial.Relaxed) == 0 { // only their ages grow while the log is idle
			now = 0
		}
		return new(s.cfg.Replica.Check(&trial.Txn, now)), nil
	})
}
