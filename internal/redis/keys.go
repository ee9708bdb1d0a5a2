package redis

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/redis/resp"
)

// present counts the keys that exist.
func (c *call) present(keys [][]byte) (n int) {
	c.GetEach(keys, func(found kv.Write) {
		if found.Value != nil {
			n++
		}
	})
	return n
}

func exists(c *call) error { return c.count(c.present(c.args)) }

func typeOf(c *call) error {
	if c.Get(c.args[0]).Value == nil {
		c.Status("none")
	} else {
		c.Status("string")
	}
	return nil
}

func del(c *call) error {
	n := 0
	c.GetEach(c.args, func(found kv.Write) {
		if found.Value != nil {
			n++
			c.Remove(found.Key)
		}
	})
	return c.count(n)
}

func rename(c *call) error {
	from, to, replaces := c.args[0], c.args[1], c.name == "rename"
	moved := c.Get(from)
	if moved.Value == nil {
		return replyError("ERR no such key")
	}
	moves := !bytes.Equal(from, to) && (replaces || c.Get(to).Value == nil)
	if moved.Key = to; moves {
		c.Remove(from)
		c.Put(moved)
	}
	if replaces {
		return c.ok()
	}
	return c.flag(moves)
}

func copyKey(c *call) error {
	replaces := false
	for i := 2; i < len(c.args); i++ {
		switch {
		case is(c.args[i], "replace"):
			replaces = true
		case is(c.args[i], "db") && i+1 < len(c.args):
			i++
			if err := checkDB(c.args[i]); err != nil {
				return err
			}
		default:
			return errSyntax
		}
	}
	if bytes.Equal(c.args[0], c.args[1]) {
		return replyError("ERR source and destination objects are the same")
	}
	copied := c.Get(c.args[0])
	copies := copied.Value != nil && (replaces || c.Get(c.args[1]).Value == nil)
	if copied.Key = c.args[1]; copies {
		c.Put(copied)
	}
	return c.flag(copies)
}

// checkDB accepts database 0, the only one.
func checkDB(index []byte) error {
	switch n, ok := resp.Integer(index); {
	case !ok:
		return errNotInteger
	case n != 0:
		return replyError("ERR DB index is out of range")
	}
	return nil
}
