package redis

import (
	"fmt"
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/redis/resp"
)

// timeUnit is how a command states a time.
type timeUnit int

const (
	seconds timeUnit = iota
	milliseconds
	atSecond
	atMillisecond
)

var unitWords = [...]string{"ex", "px", "exat", "pxat"}

func (u timeUnit) relative() bool { return u < atSecond }

func (u timeUnit) millis() int64 {
	if u == seconds || u == atSecond {
		return 1000
	}
	return 1
}

// expiry is when a key is to go, in Unix milliseconds by this node's clock. The zero
// value is never. A relative one is counted again from the commit, by the cluster's clock.
type expiry struct {
	set, relative bool
	at            int64
}

func millis(t kv.Time) int64 { return int64(t) / int64(time.Millisecond) }

func (c *call) invalidExpiry() error {
	return replyError("ERR invalid expire time in '" + c.name + "' command")
}

func (c *call) parseExpiry(text []byte, unit timeUnit) (expiry, error) {
	n, ok := resp.Integer(text)
	if !ok {
		return expiry{}, errNotInteger
	}
	var from int64
	if unit.relative() {
		from = millis(c.Now)
	}
	if n > (math.MaxInt64-from)/unit.millis() || n < math.MinInt64/unit.millis() {
		return expiry{}, c.invalidExpiry()
	}
	when := expiry{set: true, relative: unit.relative(), at: from + n*unit.millis()}
	if when.at > millis(c.Now.Add(kv.MaxTTL)) {
		return expiry{}, replyError(c.invalidExpiry().Error() + ": the limit is 100 years")
	}
	return when, nil
}

// positiveExpiry is parseExpiry for the commands that take no time of zero or less.
func (c *call) positiveExpiry(text []byte, unit timeUnit) (expiry, error) {
	if n, ok := resp.Integer(text); ok && n <= 0 {
		return expiry{}, c.invalidExpiry()
	}
	return c.parseExpiry(text, unit)
}

// putUntil writes w's key and value with an expiry. One that has passed is a delete.
func (c *call) putUntil(w kv.Write, when expiry) {
	switch w.TTL, w.Deadline = 0, 0; {
	case !when.set:
	case when.at <= millis(c.Now):
		w = kv.Write{Key: w.Key, Delete: true}
	case when.relative:
		w.TTL = time.Duration(when.at-millis(c.Now)) * time.Millisecond
	default:
		w.Deadline = kv.Time(when.at * int64(time.Millisecond))
	}
	c.Put(w)
}

func expires(w *kv.Write) bool { return w.TTL > 0 || w.Deadline > 0 }

// due returns when w expires, in Unix milliseconds; never is after any time.
func (c *call) due(w *kv.Write) int64 {
	switch {
	case w.TTL > 0:
		return millis(c.Now.Add(w.TTL))
	case w.Deadline > 0:
		return millis(w.Deadline)
	}
	return math.MaxInt64
}

func expire(unit timeUnit) func(*call) error {
	return func(c *call) error {
		var nx, xx, gt, lt bool
		for _, arg := range c.args[2:] {
			if !is(arg, "nx") && !is(arg, "xx") && !is(arg, "gt") && !is(arg, "lt") {
				return replyError(fmt.Sprintf("ERR Unsupported option %.128s", arg))
			}
			nx, xx, gt, lt = nx || is(arg, "nx"), xx || is(arg, "xx"), gt || is(arg, "gt"), lt || is(arg, "lt")
		}
		switch {
		case nx && (xx || gt || lt):
			return replyError("ERR NX and XX, GT or LT options at the same time are not compatible")
		case gt && lt:
			return replyError("ERR GT and LT options at the same time are not compatible")
		}
		when, err := c.parseExpiry(c.args[1], unit)
		if err != nil {
			return err
		}
		old := c.Get(c.args[0])
		if old.Value == nil || nx && expires(&old) || xx && !expires(&old) || gt && when.at <= c.due(&old) || lt && when.at >= c.due(&old) {
			return c.flag(false)
		}
		c.putUntil(old, when)
		return c.flag(true)
	}
}

func persist(c *call) error {
	old := c.Get(c.args[0])
	if expires(&old) {
		c.putUntil(old, expiry{})
	}
	return c.flag(expires(&old))
}

func ttl(unit timeUnit) func(*call) error {
	return func(c *call) error {
		switch found := c.Get(c.args[0]); {
		case found.Value == nil:
			c.Int(-2)
		case !expires(&found):
			c.Int(-1)
		case unit.relative():
			c.Int((max(0, c.due(&found)-millis(c.Now)) + unit.millis()/2) / unit.millis())
		default:
			c.Int((c.due(&found) + unit.millis()/2) / unit.millis())
		}
		return nil
	}
}
