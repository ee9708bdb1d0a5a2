package redis

import (
	"context"
	"errors"
	"time"

	"github.com/ramdur/ramdur/internal/units"
)

// A connection may hold freeBytes of input, and as much output. For up to mediumBytes
// it needs one of the node's medium slots, and for more a large one as well. Whoever
// has the large one needs nothing further, so waiting for slots cannot deadlock.
const (
	freeBytes   = 64 * units.KiB
	mediumBytes = units.MiB
)

var errNoRoom = errors.New("other clients' large commands and replies leave no room")

// slots has a token for each medium and each large slot in use.
type slots [2]chan struct{}

func newSlots(bufferBytes int64) *slots {
	return &slots{make(chan struct{}, max(2, bufferBytes/mediumBytes)), make(chan struct{}, max(1, bufferBytes/maxCommandBytes))}
}

// allowance is the slots that one side of a connection has.
type allowance struct {
	slots *slots
	held  int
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
		case a.slots[a.held] <- struct{}{}:
			continue
		default:
		}
		select {
		case a.slots[a.held] <- struct{}{}:
		case <-time.After(patience):
			return errNoRoom
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// shrink gives back the slots that size bytes do not need.
func (a *allowance) shrink(size int) {
	for ; a.held > slotsFor(size); a.held-- {
		<-a.slots[a.held-1]
	}
}
