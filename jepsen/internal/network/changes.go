package network

import (
	"bytes"
	"io"
	"sync/atomic"

	"github.com/ramdur/ramdur/internal/net/wire"
)

// changeStream reads both sides of a connection after its greeting. If that turns out
// to be a near cache's stream of changes, it leaves out the batches that a rule loses.
type changeStream struct {
	network           *Network
	flow              Flow
	requests, replies io.Reader

	asked   bool
	changes atomic.Bool
	// pending is whole frames that are yet to be passed on.
	pending bytes.Buffer
}

func (s *changeStream) readRequests(p []byte) (int, error) {
	n, err := s.requests.Read(p)
	if !s.asked && n >= wire.HeaderBytes && wire.ParseHeader(p).Op == wire.OpChanges {
		s.changes.Store(true)
	}
	s.asked = true
	return n, err
}

// readReplies relies on the caller's having waited for the greeting: what comes after
// the request starts with a frame.
func (s *changeStream) readReplies(p []byte) (int, error) {
	for s.pending.Len() == 0 {
		n, err := s.replies.Read(p)
		if err != nil || !s.changes.Load() {
			return n, err
		}
		for arrived := bytes.NewReader(p[:n]); arrived.Len() > 0; {
			in, start := io.MultiReader(arrived, s.replies), s.pending.Len()
			if _, err := io.CopyN(&s.pending, in, wire.HeaderBytes); err != nil {
				return 0, io.ErrUnexpectedEOF
			}
			header := wire.ParseHeader(s.pending.Bytes()[start:])
			if _, err := io.CopyN(&s.pending, in, int64(header.Length)); err != nil {
				return 0, io.ErrUnexpectedEOF
			}
			if header.Op == wire.OpChunk && s.lost() {
				s.pending.Truncate(start)
			}
		}
	}
	return s.pending.Read(p)
}

func (s *changeStream) lost() bool {
	for _, r := range *s.network.rules.Load() {
		if r.LoseEvery > 0 && r.flows[s.flow] && r.met.Add(1)%r.LoseEvery == 0 {
			return true
		}
	}
	return false
}
