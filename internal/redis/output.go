package redis

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

// outputBytes bounds one reply, and the replies that a client has not read. Many clients
// send a whole pipeline before they read, so it is as large as the node can afford: 64 MiB,
// or an eighth of a small vnode's memory.
func outputBytes(bufferBytes int64) int { return int(min(64*units.MiB, 4*bufferBytes)) }

// pieceBytes is the most that is written at once, so that a slow reader shows progress.
const pieceBytes = 128 * units.KiB

// output sends a connection's replies from a goroutine of its own.
type output struct {
	limit int

	mu      sync.Mutex
	changed sync.Cond
	queued  []byte
	sending int
	// building says that room has been reserved for a reply, and that allowance is the
	// builder's until it has sent that.
	building  bool
	allowance allowance
	// ended says that no more will be queued, or that no more can be sent.
	ended bool
}

// reserve waits until a reply of size bytes may be built. Without patience it does not wait.
func (o *output) reserve(ctx context.Context, size int, patience time.Duration) error {
	o.mu.Lock()
	for !o.ended && o.unsent() > 0 && o.unsent()+size > o.limit {
		if patience == 0 {
			o.mu.Unlock()
			return errNoRoom
		}
		o.changed.Wait()
	}
	o.building, size = true, size+o.unsent()
	o.mu.Unlock()
	return o.allowance.cover(ctx, size, patience)
}

func (o *output) unsent() int { return len(o.queued) + o.sending }

// send queues replies, and returns an empty buffer to use in place of theirs. Once
// some are not sent, none are.
func (o *output) send(ctx context.Context, replies []byte, patience time.Duration) (next []byte, sent bool) {
	sent = true
	err := o.reserve(ctx, len(replies), patience)
	o.mu.Lock()
	defer o.mu.Unlock()
	switch o.building = false; {
	case err != nil || o.ended:
		o.ended, sent = true, false
	case len(o.queued) == 0:
		o.queued, replies = replies, o.queued
	default:
		o.queued = append(o.queued, replies...)
	}
	o.changed.Broadcast()
	return reuse(replies), sent
}

func reuse(buf []byte) []byte {
	if cap(buf) > freeBytes {
		return nil
	}
	return buf[:0]
}

func (o *output) end() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ended = true
	o.changed.Broadcast()
}

// run sends until all is sent after end, or the client takes too little for patience.
func (o *output) run(to net.Conn, patience time.Duration) (err error) {
	defer o.end()
	var buf []byte
	var deadline time.Time
	for err == nil {
		o.mu.Lock()
		if o.sending = 0; !o.building {
			o.allowance.shrink(len(o.queued))
		}
		o.changed.Broadcast()
		for len(o.queued) == 0 && !o.ended {
			if o.changed.Wait(); !o.building {
				o.allowance.shrink(len(o.queued))
			}
		}
		buf, o.queued = o.queued, reuse(buf)
		o.sending = len(buf)
		o.mu.Unlock()
		if len(buf) == 0 {
			break
		}
		for rest := buf; len(rest) > 0 && err == nil; rest = rest[min(len(rest), pieceBytes):] {
			// Moving a deadline costs more than reading the clock.
			if now := time.Now(); deadline.Sub(now) < patience {
				deadline = now.Add(patience + patience/4)
				_ = to.SetWriteDeadline(deadline) // if it fails, so does the write
			}
			_, err = o.allowance.transfer(to.Write, rest[:min(len(rest), pieceBytes)])
		}
	}
	return err
}
