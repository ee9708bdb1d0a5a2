package redis

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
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
	// holders has how many slots each has.
	holders map[*allowance]int
}

func newSlots(bufferBytes int64, hoard time.Duration) *slots {
	return &slots{
		used:  [2]chan struct{}{make(chan struct{}, max(2, bufferBytes/mediumBytes)), make(chan struct{}, max(1, bufferBytes/maxCommandBytes))},
		hoard: hoard, holders: map[*allowance]int{},
	}
}

// reclaim disconnects the holders of a kind of slot whose clients have stalled.
func (s *slots) reclaim(kind int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for a, held := range s.holders {
		if held > kind && a.blocked.Load() && a.client.stillFor(s.hoard) {
			a.client.disconnect()
		}
	}
}

// activity is what others may know of a connection that has a slot. It is of both
// sides, since a client that is busy with one is not stalling the other.
type activity struct {
	began      time.Time
	disconnect func()
	// moved is when, from began, it last started a read or a write, or got a slot.
	moved atomic.Int64
	// heldUp says that it waits for a slot, which is not its client's fault.
	heldUp atomic.Bool
}

func (c *activity) move() { c.moved.Store(int64(time.Since(c.began))) }

func (c *activity) stillFor(d time.Duration) bool {
	return !c.heldUp.Load() && time.Since(c.began)-time.Duration(c.moved.Load()) >= d
}

// allowance is the slots that one side of a connection has.
type allowance struct {
	slots  *slots
	client *activity
	held   int
	// blocked says that this side is in a read or a write.
	blocked atomic.Bool
}

func (a *allowance) setHeld(held int) {
	a.client.move()
	a.slots.mu.Lock()
	defer a.slots.mu.Unlock()
	if a.held, a.slots.holders[a] = held, held; held == 0 {
		delete(a.slots.holders, a)
	}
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
	for ; a.held < slotsFor(size); a.setHeld(a.held + 1) {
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
	a.client.heldUp.Store(true)
	defer a.client.heldUp.Store(false)
	defer a.client.move()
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
	for ; a.held > slotsFor(size); a.setHeld(a.held - 1) {
		<-a.slots.used[a.held-1]
	}
}

// transfer makes a read or a write.
func (a *allowance) transfer(move func([]byte) (int, error), buf []byte) (int, error) {
	a.client.move()
	a.blocked.Store(true)
	defer a.blocked.Store(false)
	return move(buf)
}
