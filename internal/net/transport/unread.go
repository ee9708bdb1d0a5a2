package transport

import (
	"bytes"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// An answer counts as unread if it is larger than shortAnswerBytes, which only that
	// of a read is, and takes its connection's output past freeOutputBytes.
	shortAnswerBytes = 4 * units.KiB
	freeOutputBytes  = 64 * units.KiB
	// hoardTimeout is how long a client may take none of its answers while another is
	// refused for that.
	hoardTimeout = 2 * time.Second
)

var errUnread = wire.Errorf(wire.CodeOverloaded, "the node holds too many answers that other clients have not read")

// unread bounds the large answers that a server holds for all of its clients together.
type unread struct {
	limit    int
	patience time.Duration

	mu    sync.Mutex
	total int
	debts map[*Conn]debt
}

type debt struct {
	bytes int
	// moved is when the client last took anything.
	moved time.Time
}

// take reports whether c may hold size bytes more. Its own limits see to what it holds
// already, so only the others count, and one alone cannot keep it out. If they leave no
// room, those that have stalled are closed, and there is some next time.
func (u *unread) take(c *Conn, size int) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	own, owes := u.debts[c]
	others := len(u.debts)
	if owes {
		others--
	}
	if others > 1 && u.total-own.bytes >= u.limit {
		for other, d := range u.debts {
			if other != c && time.Since(d.moved) >= u.patience {
				_ = other.socket.Close() // its write fails, which settles the debt
			}
		}
		return false
	}
	if !owes {
		own.moved = time.Now()
	}
	own.bytes += size
	u.total, u.debts[c] = u.total+size, own
	return true
}

// give notes that c's client has taken something, and that up to size bytes are free.
func (u *unread) give(c *Conn, size int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	left := max(0, u.debts[c].bytes-size)
	u.total -= u.debts[c].bytes - left
	if delete(u.debts, c); left > 0 {
		u.debts[c] = debt{left, time.Now()}
	}
}

// appendFrame adds a frame to the output. In place of an answer for which there is no
// room it adds a refusal. It needs c.mu.
func (c *Conn) appendFrame(op wire.Op, id uint32, body codec.Encodable) {
	start := len(c.out.Buf)
	wire.AppendFrame(c.out, op, id, body)
	switch size := len(c.out.Buf) - start; {
	case size <= shortAnswerBytes || len(c.out.Buf) <= freeOutputBytes || op != wire.OpReply || c.unread == nil || c.err != nil:
	case c.unread.take(c, size):
		c.owed += size
	default:
		c.out.Buf = bytes.Clone(c.out.Buf[:start])
		wire.AppendFrame(c.out, wire.OpError, id, wire.AsError(errUnread))
	}
}
