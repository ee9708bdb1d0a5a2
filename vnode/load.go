package vnode

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var errLoadDropped = errors.New("the partitions have moved or do not fit")

// loadLoop fetches from the cores the partitions that the vnode owns and lacks.
func (s *store) loadLoop() {
	ctx := s.member.server.Context()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-s.loadWanted:
		}
		st := s.state.Load()
		l := st.beginLoad()
		if l == nil {
			continue
		}
		began, cores := time.Now(), s.member.cores()
		err := s.load(ctx, cores[failures%len(cores)], st, l)
		st.endLoad(l, err == nil)
		s.loadWanted.Ring()
		switch {
		case err == nil:
			failures = 0
			s.member.node.log.Info("partitions loaded", "count", len(l.partitions), "took", time.Since(began))
		case !errors.Is(err, errLoadDropped) && ctx.Err() == nil:
			if failures++; failures%50 == 1 {
				s.member.node.log.Warn("cannot load partitions yet", "error", err)
			}
			time.Sleep(retryPause)
		}
	}
}

func (s *store) load(ctx context.Context, addr string, st *state, l *load) error {
	conn, err := transport.OpenStream(ctx, addr, s.member.server.Self(), wire.OpLoad, &wire.LoadRequest{Snapshot: l.snapshot, Partitions: l.partitions})
	if err != nil {
		return err
	}
	defer conn.Close()
	var rows []kv.Row
	var received, sent wire.Number
	r := codec.NewReader(nil)
	err = conn.ReceiveStream(streamTimeout, func(body *codec.Reader) error {
		var chunk wire.Blob
		if err := body.Whole(&chunk); err != nil {
			return err
		}
		rows = rows[:0]
		for r.Reset(chunk); r.More(); received++ {
			rows = append(rows, kv.Row{})
			rows[len(rows)-1].Decode(r)
		}
		if err := r.Finish(); err != nil {
			return err
		}
		if !st.addRows(l, rows) || st != s.state.Load() || l.warms && st.usage().Bytes() > s.budget()/2 {
			return errLoadDropped
		}
		s.fit(st)
		return nil
	}, &sent)
	if err == nil && received != sent {
		return fmt.Errorf("%s sent %d rows and %d arrived", addr, sent, received)
	}
	return err
}
