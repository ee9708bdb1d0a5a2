package vnode

import (
	"bytes"
	"context"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// hold keeps the present version from being collected, unless memory runs
// short, until release is called.
func (s *state) hold() (version kv.Version, release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	version = s.version()
	s.held[version]++
	return version, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.held[version]--; s.held[version] == 0 {
			delete(s.held, version)
		}
	}
}

// keys returns the keys held in a partition, and whether those include every
// key that it had at version.
func (s *state) keys(p int, version kv.Version) (keys []string, complete bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store.Keys(p), s.store.Covers(p, version)
}

// sum digests the keys of a partition at version, if it still holds them all.
func (s *state) sum(p int, keys []string, version kv.Version) (digest wire.PartitionDigest, ok bool) {
	digest.Partition = p
	for _, key := range keys {
		row := kv.Row{Key: []byte(key)}
		item := s.serve(row.Key, version)
		if !item.Answered() {
			return digest, false
		}
		if item.Presence == kv.Present {
			row.Value, row.Version, row.Deadline = item.Value, item.From, item.Deadline
			digest.Add(&row)
		}
	}
	return digest, true
}

// Digest sums up the whole partitions. No other node holds the same cached keys,
// so those are compared with a core here, each batch at the version then applied.
func (s *store) Digest() func(context.Context, *wire.Digest) error {
	st := s.state.Load()
	version, release := st.hold()
	return func(ctx context.Context, digest *wire.Digest) error {
		var rest []int
		for p := 0; p < st.scheme.Count() && ctx.Err() == nil; p++ {
			keys, complete := st.keys(p, version)
			if complete {
				if sum, ok := st.sum(p, keys, version); ok {
					digest.Partitions = append(digest.Partitions, sum)
					continue
				}
			}
			rest = append(rest, p)
		}
		release()
		for _, p := range rest {
			keys, _ := st.keys(p, version)
			for batch := range slices.Chunk(keys, wire.MaxReadKeys) {
				if err := s.compare(ctx, st, batch, digest); err != nil {
					return err
				}
			}
		}
		return ctx.Err()
	}
}

func (s *store) compare(ctx context.Context, st *state, batch []string, digest *wire.Digest) error {
	var keys [][]byte
	var ours []kv.Item
	version := st.version()
	for _, key := range batch {
		if item := st.serve([]byte(key), version); item.Answered() {
			keys, ours = append(keys, []byte(key)), append(ours, item)
		}
	}
	for len(keys) > 0 {
		theirs, err := s.member.reader.askCores(ctx, version, keys)
		if err != nil {
			return err
		}
		for i := 0; len(keys) > 0 && theirs[i].Answered(); i++ {
			a, b := &ours[0], &theirs[i]
			if a.Presence != b.Presence || a.Deadline != b.Deadline || !bytes.Equal(a.Value, b.Value) || a.Presence == kv.Present && a.From != b.From {
				digest.CachedWrong++
			}
			digest.Cached++
			keys, ours = keys[1:], ours[1:]
		}
	}
	return nil
}
