package redis

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/units"
)

// A connection may hold freeBytes of input, and as much output. For up to mediumBytes
// it needs one of the node's medium slots, and for more a large one as well. Whoever
// has the large one needs nothing further, so waiting for slots cannot deadlock.
const (
	freeBytes   = 64 * units.KiB
	mediumBytes = units.MiB
	// reclaimPeriod is how often one who waits for a slot looks for a stalled holder.
	reclaimPeriod = 100 * time.Millisecond
)

var errNoRoom = errors.New("other clients' large commands and replies leave no room")

// slots is a node's room for input, or for output.
type slots struct {
	// used has a token for each medium and each large slot in use.
	used [2]chan struct{}
	// hoard is how long a holder may wait for its client while another waits for a slot.
	hoard time.Duration

	mu sync.Mutex
	// stalled has, for each holder that waits for its client, when that last moved.
	stalled map[*allowance]time.Time
}

func newSlots(bufferBytes int64, hoard time.Duration) *slots {
	return &slots{
		used:  [2]chan struct{}{make(chan struct{}, max(2, bufferBytes/mediumBytes)), make(chan struct{}, max(1, bufferBytes/maxCommandBytes))},
		hoard: hoard, stalled: map[*allowance]time.Time{},
	}
}

// reclaim disconnects the holders of a kind of slot whose clients have stalled.
func (s *slots) reclaim(kind int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for a, since := range s.stalled {
		if a.heldInStall > kind && time.Since(since) >= s.hoard {
			a.evict()
		}
	}
}

// allowance is the slots that one side of a connection has.
type allowance struct {
	slots *slots
	held  int
	// evict ends the connection, unless its client is busy with the other side.
	evict func()
	// heldInStall is what others may know of held. slots.mu guards it.
	heldInStall int
}

func slotsFor(size int) int {
	switch {
	case size <= freeBytes:
		return 0
	case size <= mediumBytes:
		return 1
	}
	return 2
}

// cover waits, for patience at most, until size bytes may be held.
func (a *allowance) cover(ctx context.Context, size int, patience time.Duration) error {
	for ; a.held < slotsFor(size); a.held++ {
		select {
		case a.slots.used[a.held] <- struct{}{}:
		default:
			if err := a.await(ctx, patience); err != nil {
				return err
			}
		}
	}
	return nil
}

// await takes the next slot once it is free.
func (a *allowance) await(ctx context.Context, patience time.Duration) error {
	for deadline := time.After(patience); ; {
		select {
		case a.slots.used[a.held] <- struct{}{}:
			return nil
		case <-time.After(reclaimPeriod):
			a.slots.reclaim(a.held)
		case <-deadline:
			return errNoRoom
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// shrink gives back the slots that size bytes do not need.
func (a *allowance) shrink(size int) {
	for ; a.held > slotsFor(size); a.held-- {
		<-a.slots.used[a.held-1]
	}
}

// transfer makes a read or a write, during which the client keeps size bytes held.
func (a *allowance) transfer(size int, move func([]byte) (int, error), buf []byte) (int, error) {
	if held := slotsFor(size); held > 0 {
		s := a.slots
		s.mu.Lock()
		s.stalled[a], a.heldInStall = time.Now(), held
		s.mu.Unlock()
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.stalled, a)
		}()
	}
	return move(buf)
}
