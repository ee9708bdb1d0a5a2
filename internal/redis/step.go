package redis

import (
	"errors"
	"fmt"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/redis/resp"
	"github.com/ramdur/ramdur/internal/server/service"
)

// replyError is a command's own error, as Redis words it. It does not end the run.
type replyError string

func (e replyError) Error() string { return string(e) }

const (
	errSyntax     = replyError("ERR syntax error")
	errNotInteger = replyError("ERR value is not an integer or out of range")
)

// errorText gives an error its kind. Clients send a command again after TRYAGAIN.
func errorText(err error) string {
	if own, ok := errors.AsType[replyError](err); ok {
		return string(own)
	}
	switch {
	case errors.Is(err, kv.ErrTooLarge), errors.Is(err, kv.ErrEmptyKey):
		return "ERR " + err.Error()
	case wire.CodeOf(err) == wire.CodeDiskFull:
		return "OOM nothing was written: " + err.Error()
	case wire.CodeOf(err) == wire.CodeUnknown:
		return "UNKNOWN the outcome is unknown: the command has taken effect once or not at all, and still may (" + err.Error() + ")"
	}
	return "TRYAGAIN nothing was written: " + err.Error()
}

// step is one reply of a run: a command's, that of an EXEC's block, or a status or
// error that is already known.
type step struct {
	cmd    *command
	args   [][]byte
	block  *block
	status string
	err    error
}

// call is a command being carried out. It may be carried out again, so it must change
// nothing but the transaction and the reply. It returns an error only before it has
// written to either, unless the transaction has failed.
type call struct {
	*service.Draft
	*resp.Writer
	// conn is nil for commands from another node, and shared says that the draft is a lane's.
	conn   *conn
	shared bool
	// args are those after the command's name.
	name string
	args [][]byte
	// made is the size of the values that its run has made for writing.
	made int
}

func (s *step) do(c *call) {
	err := s.err
	switch {
	case s.cmd != nil:
		if c.name, c.args, err = s.cmd.name, s.args[1:], s.cmd.checkKeys(s.args); err == nil {
			err = s.cmd.do(c)
		}
	case s.block != nil:
		s.block.do(c)
	case err == nil:
		c.Status(s.status)
	}
	if err != nil {
		c.Error(errorText(err))
	}
}

// fail writes the reply of a step whose run has failed.
func (s *step) fail(w *resp.Writer, err error) {
	if s.cmd == nil && s.block == nil {
		s.do(&call{Writer: w})
	} else {
		w.Error(errorText(err))
	}
}

// needs is what some steps ask of the store.
type needs struct {
	reads, writes bool
	// key is the first that is both read and written.
	key   []byte
	bytes int
}

func (n *needs) add(steps []step) {
	for i := range steps {
		switch s := &steps[i]; {
		case s.block != nil:
			if watched := s.block.watches; watched != nil {
				if n.reads = true; n.key == nil {
					n.key = watched.first
				}
			}
			n.add(s.block.steps)
		case s.cmd != nil && s.cmd.flags&(reads|writes) != 0:
			blind := s.cmd.flags&reads == 0 && (s.cmd.name != "set" || !setReads(s.args[3:]))
			n.reads, n.writes = n.reads || !blind, n.writes || s.cmd.flags&writes != 0
			if n.key == nil && !blind && s.cmd.flags&writes != 0 && s.cmd.keys != none {
				n.key = s.args[1]
			}
			n.bytes += sizeOf(s.args)
		}
	}
}

// sizeOf is the memory that a command takes.
func sizeOf(args [][]byte) int {
	size := 96
	for _, arg := range args {
		size += 32 + len(arg)
	}
	return size
}

func (c *call) ok() error {
	c.Status("OK")
	return nil
}

func (c *call) count(n int) error {
	c.Int(int64(n))
	return nil
}

func (c *call) flag(yes bool) error {
	if yes {
		return c.count(1)
	}
	return c.count(0)
}

// value writes a stored value, if there is room for it.
func (c *call) value(value []byte) error {
	if c.room(len(value)) {
		c.Bulk(value)
	}
	return nil
}

// room reports whether the reply and the writes may grow by some bytes. If not, the attempt
// fails: it must not wait while it holds values, or holds up a lane.
func (c *call) room(more int) bool {
	if size := len(c.Buf) + c.made + more; size > freeBytes && c.Failed == nil {
		switch {
		case c.shared:
			c.Failed = service.ErrDeclined
		case size > mediumBytes && len(c.conn.request.steps) > 1:
			c.Failed = kv.ErrTooLarge // the run goes in halves, whose replies can leave sooner
		case size-min(c.made, kv.MaxTxnBytes) > c.conn.output.limit:
			c.Failed = fmt.Errorf("the reply is %w; the limit is %v", kv.ErrTooLarge, units.Bytes(c.conn.output.limit))
		case c.conn.output.reserve(c.conn.ctx, size, 0) != nil:
			c.Failed = roomWanted(size)
		}
	}
	return c.Failed == nil
}

// roomWanted is the failure of an attempt that needs room for so many bytes.
type roomWanted int

func (roomWanted) Error() string { return errNoRoom.Error() }
