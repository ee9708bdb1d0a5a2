package redis

import (
	"bytes"
	"fmt"

	"github.com/ramdur/ramdur/internal/data/units"
)

// block is the commands between MULTI and EXEC.
type block struct {
	steps   []step
	size    int
	spoiled bool
	watches *watches
}

// bytes and spoil take nil for no block.
func (b *block) bytes() int {
	if b == nil {
		return 0
	}
	return b.size
}

func (b *block) spoil() {
	if b != nil {
		*b = block{spoiled: true}
	}
}

func (b *block) queue(cmd *command, args [][]byte) step {
	var err error
	switch b.size += sizeOf(args); {
	case cmd.do == nil:
		err = replyError("ERR Command not allowed inside a transaction")
	case b.size > maxCommandBytes:
		err = replyError(fmt.Sprintf("ERR the queued commands are over the limit of %v", units.Bytes(maxCommandBytes)))
	case b.spoiled:
		b.size = 0
	default:
		kept := make([][]byte, len(args))
		for i, arg := range args {
			kept[i] = bytes.Clone(arg)
		}
		b.steps = append(b.steps, step{cmd: cmd, args: kept})
	}
	if err != nil {
		b.spoil()
	}
	return step{status: "QUEUED", err: err}
}

func (b *block) do(c *call) {
	if b.watches != nil && b.watches.changed(c.Draft) {
		c.NullArray()
		return
	}
	c.Array(len(b.steps))
	for i := 0; i < len(b.steps) && c.room(0); i++ {
		b.steps[i].do(c)
	}
}

func multi(c *conn) step {
	if c.multi != nil {
		return step{err: replyError("ERR MULTI calls can not be nested")}
	}
	c.multi = new(block)
	return step{status: "OK"}
}

func execBlock(c *conn) step {
	b := c.multi
	if b == nil {
		return step{err: replyError("ERR EXEC without MULTI")}
	}
	if c.multi, b.watches = nil, c.unwatch(); b.spoiled {
		return step{err: replyError("EXECABORT Transaction discarded because of previous errors.")}
	}
	return step{block: b}
}

func discard(c *conn) step {
	if c.multi == nil {
		return step{err: replyError("ERR DISCARD without MULTI")}
	}
	c.multi = nil
	c.unwatch()
	return step{status: "OK"}
}
