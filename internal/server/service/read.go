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
		var ready bool
		if request.Mode == wire.AtSnapshot {
			applied := s.cfg.Replica.Applied()
			reply.Snapshot, reply.Time, ready = request.Version, applied.ReadersTime(), applied.Version >= request.Version
		} else {
			arrived = s.freshness.now()
			// The proof comes first: it is for a state that was applied before it.
			ready = s.freshness.proof.Load().covers(arrived, request.MaxStale)
			applied := s.cfg.Replica.Applied()
			reply.Snapshot, reply.Time = applied.Version, applied.ReadersTime()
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
		reply := new(wire.ReadReply)
		return reply, s.readAt(ctx, request.When, arrived, func(at Moment, due func(kv.Time)) error {
			*reply = wire.ReadReply{Snapshot: at.Version, Time: at.Time, Items: make([]kv.Item, len(keys))}
			err := reader.Wait(ctx, at.Version, keys, reply.Items)
			for i := range reply.Items {
				due(reply.Items[i].Deadline)
			}
			return err
		})
	})
}

func (s *Service) timeSlowRead(began time.Duration) {
	s.metrics.SlowReadSeconds.Observe((s.freshness.now() - began).Seconds())
}

// snapshot chooses the snapshot of a request, waiting until there is one that is
// fresh enough.
func (s *Service) snapshot(ctx context.Context, when wire.When, arrived time.Duration) (Moment, error) {
	if when.Mode == wire.AtSnapshot {
		err := s.cfg.Replica.AwaitVersion(ctx, when.Version)
		return Moment{when.Version, s.cfg.Replica.Applied().ReadersTime()}, err
	}
	if err := s.awaitFresh(ctx, arrived, when.MaxStale); err != nil {
		return Moment{}, err
	}
	err := s.cfg.Replica.AwaitVersion(ctx, when.Version)
	hasAll := s.freshness.proof.Load().covers(arrived, 0)
	newest := momentOf(s.cfg.Replica.Applied())
	if err != nil && hasAll && newest.Version < when.Version { // no other node would do better
		err = wire.Errorf(wire.CodeInvalid, "there is no version %d: the newest is %d", when.Version, newest.Version)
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
