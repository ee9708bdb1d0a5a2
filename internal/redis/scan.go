package redis

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strconv"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/redis/resp"
)

func parseGlob(pattern []byte) (glob, error) {
	if len(pattern) > kv.MaxKeyBytes {
		return nil, replyError("ERR the pattern is over the limit of 4 KiB")
	}
	return pattern, nil
}

func scan(c *call) error {
	cursor, err := strconv.ParseUint(string(c.args[0]), 10, 64)
	if err != nil {
		return replyError("ERR invalid cursor")
	}
	pattern, count, strings := glob("*"), int64(10), true
	for option := range slices.Chunk(c.args[1:], 2) {
		var ok bool
		switch {
		case len(option) == 1:
			err = errSyntax
		case is(option[0], "match"):
			pattern, err = parseGlob(option[1])
		case is(option[0], "type"):
			strings = is(option[1], "string")
		case !is(option[0], "count"):
			err = errSyntax
		default:
			if count, ok = resp.Integer(option[1]); !ok {
				err = errNotInteger
			} else if count < 1 {
				err = errSyntax
			}
		}
		if err != nil {
			return err
		}
	}
	keys, cursors := pattern.keys(), c.conn.server.cursors
	if cursor != 0 {
		after, known := cursors.find(cursor)
		if !known {
			return replyError("ERR invalid cursor: it is too old, or from another node; start again from 0")
		}
		if next := kv.Successor([]byte(after)); bytes.Compare(next, keys.Start) > 0 {
			keys.Start = next
		}
	}
	if !strings {
		pattern = nil
	}
	start, next := len(c.Buf), uint64(0)
	if reached := c.list(keys, pattern, int(min(count, wire.MaxScanRows))); reached != nil {
		next = cursors.advance(cursor, reached)
	}
	var head resp.Writer
	head.Array(2)
	head.Strings(strconv.FormatUint(next, 10))
	c.Buf = slices.Insert(c.Buf, start, head.Buf...)
	return nil
}

// list writes an array of the keys that match, among about limit of a range.
func (c *call) list(keys kv.Range, pattern glob, limit int) (reached []byte) {
	start, n := len(c.Buf), 0
	reached = c.Scan(keys, limit, func(key []byte) {
		if pattern.matches(key) {
			n++
			_ = c.value(key)
		}
	})
	var head resp.Writer
	head.Array(n)
	c.Buf = slices.Insert(c.Buf, start, head.Buf...)
	return reached
}

func listKeys(c *call) error {
	pattern, err := parseGlob(c.args[0])
	if err == nil {
		c.list(pattern.keys(), pattern, math.MaxInt)
	}
	return err
}

func dbsize(c *call) error {
	n := 0
	c.Scan(kv.Range{}, math.MaxInt, func([]byte) { n++ })
	return c.count(n)
}

func flush(c *call) error {
	if len(c.args) > 1 || len(c.args) == 1 && !is(c.args[0], "sync") && !is(c.args[0], "async") {
		return errSyntax
	}
	c.Scan(kv.Range{}, math.MaxInt, c.Remove)
	return c.ok()
}

// flushAlone empties the store in one transaction if it can. If that is too large, or
// writers keep getting in first, it deletes a page of keys at a time.
func flushAlone(c *conn, cmd *command, args [][]byte) error {
	err := c.executor.execute(c, []step{{cmd: cmd, args: args}})
	if !errors.Is(err, kv.ErrTooLarge) && !errors.Is(err, errContended) {
		return err
	}
	// The pages' snapshots must not be older than the command.
	if _, err := c.executor.node.Fresh(c.arrived, 0); err != nil {
		return err
	}
	var rest kv.Range
	var reached []byte
	page := &command{flags: changes, do: func(c *call) error {
		reached = c.Scan(rest, kv.MaxTxnBytes/kv.MaxKeyBytes/2, c.Remove)
		c.ForgetRanges() // a key that appears meanwhile may stay
		return nil
	}}
	for more := true; more; more, rest.Start = reached != nil, kv.Successor(reached) {
		if err := c.executor.execute(c, []step{{cmd: page, args: args}}); err != nil {
			return replyError("UNKNOWN some keys may have been deleted; send it again (" + err.Error() + ")")
		}
	}
	c.reply.Status("OK")
	return nil
}
