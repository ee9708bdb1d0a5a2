package service

import (
	"context"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// The methods here are for a front end in the node's own process.

// Context ends when the node stops, or leaves its cluster for a restored one.
func (s *Service) Context() context.Context { return s.ctx }

// BufferBytes returns the memory that the node sets aside for one kind of work in progress.
func (s *Service) BufferBytes() int64 { return s.cfg.BufferBytes }

// Applied returns the replicated state as far as the node has applied it.
func (s *Service) Applied() *replica.Applied { return s.cfg.Replica.Applied() }

// Newest returns the newest version that the node has applied, however stale.
func (s *Service) Newest() (Moment, error) {
	applied, err := s.serving()
	if err != nil {
		return Moment{}, err
	}
	return momentOf(applied), nil
}

// Fresh returns a version that has every commit acknowledged maxStale before at.
func (s *Service) Fresh(at time.Time, maxStale time.Duration) (Moment, error) {
	if since := at.Sub(s.freshness.origin); !s.freshness.proof.Load().covers(since, maxStale) {
		ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
		defer cancel()
		if err := s.awaitFresh(ctx, since, maxStale); err != nil {
			return Moment{}, err
		}
	}
	return s.Newest()
}

// Read fills in items from the first on, and returns how many: at least one. Their
// values must not be modified.
func (s *Service) Read(snapshot kv.Version, keys [][]byte, items []kv.Item) (n int, err error) {
	keys = keys[:min(len(keys), len(items), wire.MaxReadKeys)]
	items = items[:len(keys)]
	if clear(items); !s.cfg.Backend.TryRead(snapshot, keys, items) {
		defer s.timeSlowRead(s.freshness.now())
		ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
		defer cancel()
		clear(items)
		if err := s.whileOpen(func() error { return s.cfg.Backend.Read(ctx, snapshot, keys, items) }); err != nil {
			return 0, err
		}
	}
	switch n = slices.IndexFunc(items, func(item kv.Item) bool { return !item.Answered() }); {
	case n < 0:
		return len(items), nil
	case n == 0 && len(keys) > 1: // the later ones took all the room
		return s.Read(snapshot, keys[:1], items)
	case n == 0:
		return 0, wire.Errorf(wire.CodeUnavailable, "%s got no answer for a key", s.name)
	}
	return n, nil
}

// Scan returns a page of a range.
func (s *Service) Scan(snapshot kv.Version, scan *kv.Scan) (page kv.Page, err error) {
	defer s.timeSlowRead(s.freshness.now())
	ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
	defer cancel()
	err = s.whileOpen(func() (err error) {
		page, err = s.cfg.Backend.Scan(ctx, snapshot, scan)
		return err
	})
	return page, err
}

// whileOpen keeps the backend from being closed under use. A front end outlives the node.
func (s *Service) whileOpen(use func() error) error {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.ctx.Err() != nil {
		return wire.Errorf(wire.CodeUnavailable, "%s has stopped", s.name)
	}
	return use()
}

// WrittenSince reports whether a key has been written after a version. If not, it
// returns how far that is known. It returns kv.ErrTooOld if the node cannot tell.
func (s *Service) WrittenSince(key []byte, version kv.Version) (written bool, through kv.Version, err error) {
	newest := s.cfg.Replica.Applied().Version
	if through = s.cfg.Replica.HoldsUntil(&kv.ReadSet{Hashes: []uint64{kv.Hash(key)}}, version); through >= newest {
		return false, through, nil
	}
	if version < s.cfg.Replica.Applied().Floor {
		return false, version, kv.ErrTooOld
	}
	return true, version, nil
}
