package service

import (
	"context"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// readTimeout is how long a read may wait here before its client is told to
// try another node.
const readTimeout = 1500 * time.Millisecond

// Reader is a way to read keys; see Backend, whose methods these are.
type Reader struct {
	Try  func(snapshot kv.Version, keys [][]byte, items []kv.Item) bool
	Wait func(ctx context.Context, snapshot kv.Version, keys [][]byte, items []kv.Item) error
}

func (s *Service) newReadHandler() transport.Handler {
	return s.NewReadHandler(Reader{Try: s.cfg.Backend.TryRead, Wait: s.cfg.Backend.Read})
}

// NewReadHandler returns a handler of wire.ReadRequest for one connection.
func (s *Service) NewReadHandler(reader Reader) transport.Handler {
	var request wire.ReadRequest
	var reply wire.ReadReply
	ahead := newLookahead(s.cfg.Prefetch)
	return func(req *transport.Request) error {
		defer func() { clear(request.Keys) }()
		if err := req.Body.Whole(&request); err != nil {
			return err
		}
		if _, err := s.serving(); err != nil {
			return err
		}
		ahead.from(req, request.Keys)
		var arrived time.Duration
		ready := true
		reply.Snapshot = request.Version
		if request.Mode == wire.Fresh {
			arrived = s.freshness.now()
			// The proof comes first: it is for a state that was applied before it.
			ready = s.freshness.proof.Load().covers(arrived, request.MaxStale)
			reply.Snapshot = s.cfg.Replica.Applied().Version
			ready = ready && reply.Snapshot >= request.Version
		}
		if ready {
			reply.Items = slices.Grow(reply.Items[:0], len(request.Keys))[:len(request.Keys)]
			defer clear(reply.Items)
			if reader.Try(reply.Snapshot, request.Keys, reply.Items) {
				req.Reply(&reply)
				return nil
			}
		}
		return s.readLater(req, reader, request, arrived)
	}
}

func (s *Service) readLater(req *transport.Request, reader Reader, request wire.ReadRequest, arrived time.Duration) error {
	const bytesPerKey = 256 // its item, and a fetch
	joined := slices.Concat(request.Keys...)
	held := len(joined) + bytesPerKey*len(request.Keys)
	keys := make([][]byte, len(request.Keys))
	for i, key := range request.Keys {
		keys[i], joined = joined[:len(key)], joined[len(key):]
	}
	return s.Go(req, held, readTimeout, func(ctx context.Context) (codec.Encodable, error) {
		defer s.timeSlowRead(s.freshness.now())
		snapshot, err := s.snapshot(ctx, request.When, arrived)
		if err != nil {
			return nil, err
		}
		reply := &wire.ReadReply{Snapshot: snapshot, Items: make([]kv.Item, len(keys))}
		return reply, reader.Wait(ctx, snapshot, keys, reply.Items)
	})
}

func (s *Service) timeSlowRead(began time.Duration) {
	s.metrics.SlowReadSeconds.Observe((s.freshness.now() - began).Seconds())
}

// snapshot chooses the snapshot of a request, waiting until there is one that is
// fresh enough.
func (s *Service) snapshot(ctx context.Context, when wire.When, arrived time.Duration) (kv.Version, error) {
	if when.Mode == wire.AtSnapshot {
		return when.Version, nil
	}
	if err := s.awaitFresh(ctx, arrived, when.MaxStale); err != nil {
		return 0, err
	}
	err := s.cfg.Replica.AwaitVersion(ctx, when.Version)
	hasAll := s.freshness.proof.Load().covers(arrived, 0)
	newest := s.cfg.Replica.Applied().Version
	if err != nil && hasAll && newest < when.Version { // no other node would do better
		err = wire.Errorf(wire.CodeInvalid, "there is no version %d: the newest is %d", when.Version, newest)
	}
	return newest, err
}

func (s *Service) awaitFresh(ctx context.Context, at, maxStale time.Duration) error {
	if s.freshness.await(ctx, at, maxStale) != nil {
		return wire.Errorf(wire.CodeUnavailable, "%s cannot show that it is up to date: it is behind, or cut off from a majority of the cores", s.name)
	}
	return nil
}

// CatchUp returns once this node has applied every commit acknowledged before the call.
func (s *Service) CatchUp(ctx context.Context) error { return s.awaitFresh(ctx, s.freshness.now(), 0) }

// InTouch reports whether this node has lately been shown to be up to date.
func (s *Service) InTouch() bool {
	return s.freshness.proof.Load().covers(s.freshness.now(), 4*refreshPeriod)
}
