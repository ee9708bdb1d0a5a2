package vnode

import (
	"maps"
	"sync"
	"time"
)

// suspectFor is the least time for which a node that did not answer is passed over.
const suspectFor = time.Second

// suspects are the nodes that have left a request waiting. Each stays one until it
// answers a question of its own, so that no client's read is spent on finding that out.
type suspects struct {
	answers func(addr string) bool

	mu    sync.Mutex
	since map[string]time.Time // when each last failed or was asked
}

func newSuspects(answers func(addr string) bool) *suspects {
	return &suspects{answers: answers, since: map[string]time.Time{}}
}

func (s *suspects) add(addr string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.since[addr] = time.Now()
}

// has reports whether a node is suspected. Such a node is asked once in each suspectFor.
func (s *suspects) has(addr string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	since, listed := s.since[addr]
	if listed && time.Since(since) >= suspectFor {
		s.since[addr] = time.Now()
		go s.ask(addr)
	}
	return listed
}

func (s *suspects) ask(addr string) {
	if s.answers(addr) {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.since, addr)
	}
}

// last moves the suspects to the end of addrs, and otherwise keeps the order.
func (s *suspects) last(addrs []string) []string {
	trusted, suspected := addrs[:0], []string(nil)
	for _, addr := range addrs {
		if s.has(addr) {
			suspected = append(suspected, addr)
		} else {
			trusted = append(trusted, addr)
		}
	}
	return append(trusted, suspected...)
}

// prune forgets the nodes that nobody has wanted lately.
func (s *suspects) prune() {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.since, func(_ string, since time.Time) bool { return time.Since(since) >= prunePeriod })
}
