package service

import (
	"context"
	"time"

	"github.com/ramdur/ramdur/certifier"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// changesPulse is the longest that a stream of changes stays silent. The pulse
	// is also what shows a client that it has missed the last batch.
	changesPulse = 250 * time.Millisecond
	// changesRest lets the commits of a busy log share a batch.
	changesRest = time.Millisecond
)

// serveChanges streams written keys to a near cache, at its own pace, straight from
// the certification window. One that falls behind that gets "too old".
func (s *Service) serveChanges(req *transport.Request) error {
	var request wire.ChangesRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	batch := wire.Changes{Through: request.After}
	for {
		applied, err := s.serving()
		if err != nil {
			return err
		}
		if !s.InTouch() {
			return wire.Errorf(wire.CodeUnavailable, "%s is cut off from a majority of the cores", s.name)
		}
		chunk, err := s.cfg.Replica.WindowAfter(batch.Through)
		if err != nil {
			return err
		}
		batch = wire.Changes{After: batch.Through, Through: chunk.Last, History: applied.Config.Settings.History, Written: batch.Written[:0]}
		batch.Time = s.cfg.Replica.Applied().ReadersTime()
		err = certifier.Commits(chunk.Records, func(version kv.Version, keys [][]byte) error {
			for _, key := range keys {
				if kv.HasAnyPrefix(key, request.Prefixes) {
					batch.Written = append(batch.Written, wire.Change{Version: version, Key: key})
				}
			}
			return nil
		})
		if err == nil {
			err = req.Conn.Write(wire.OpChunk, req.ID, &batch)
		}
		if err != nil {
			return err
		}
		if clear(batch.Written); len(chunk.Records) < wire.ChunkBytes/2 {
			time.Sleep(changesRest)
		}
		ctx, cancel := context.WithTimeout(s.ctx, changesPulse)
		_ = s.cfg.Replica.AwaitVersion(ctx, batch.Through+1) // without one, a pulse is due
		if cancel(); s.ctx.Err() != nil {
			return s.ctx.Err()
		}
	}
}
