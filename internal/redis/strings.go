package redis

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/redis/resp"
)

func get(c *call) error { return c.value(c.Get(c.args[0]).Value) }

func mget(c *call) error {
	c.Array(len(c.args))
	c.GetEach(c.args, func(found kv.Write) { _ = c.value(found.Value) })
	return nil
}

func strlen(c *call) error { return c.count(len(c.Get(c.args[0]).Value)) }

func getrange(c *call) error {
	start, startOK := resp.Integer(c.args[1])
	end, endOK := resp.Integer(c.args[2])
	if !startOK || !endOK {
		return errNotInteger
	}
	value := c.Get(c.args[0]).Value
	size, backwards := int64(len(value)), start < 0 && end < 0 && start > end
	place := func(offset int64) int64 {
		if offset < 0 {
			return max(0, size+offset)
		}
		return offset
	}
	if start, end = place(start), min(place(end), size-1); backwards || start > end {
		return c.value([]byte{})
	}
	return c.value(value[start : end+1])
}

// setOptions are those of SET and GETEX.
type setOptions struct {
	nx, xx, get, keepTTL, persist bool
	unit                          timeUnit
	time                          []byte // nil without one
}

func parseSetOptions(args [][]byte, isSet bool) (o setOptions, err error) {
	for i := 0; i < len(args); i++ {
		arg := args[i]
		unit := timeUnit(slices.IndexFunc(unitWords[:], func(word string) bool { return is(arg, word) }))
		switch {
		case isSet && is(arg, "nx") && !o.xx:
			o.nx = true
		case isSet && is(arg, "xx") && !o.nx:
			o.xx = true
		case isSet && is(arg, "get"):
			o.get = true
		case isSet && is(arg, "keepttl") && o.time == nil:
			o.keepTTL = true
		case !isSet && is(arg, "persist") && o.time == nil:
			o.persist = true
		case unit >= 0 && i+1 < len(args) && !o.keepTTL && !o.persist && (o.time == nil || o.unit == unit):
			i++
			o.unit, o.time = unit, args[i]
		default:
			return setOptions{}, errSyntax
		}
	}
	return o, nil
}

func (o *setOptions) reads() bool { return o.nx || o.xx || o.get || o.keepTTL }

// setReads reports whether a SET with these options depends on what the key holds.
func setReads(options [][]byte) bool {
	o, _ := parseSetOptions(options, true) // with an error it does nothing
	return o.reads()
}

func set(c *call) error {
	o, err := parseSetOptions(c.args[2:], true)
	var when expiry
	if err == nil && o.time != nil {
		when, err = c.positiveExpiry(o.time, o.unit)
	}
	if err != nil {
		return err
	}
	var old kv.Write
	if o.reads() {
		old = c.Get(c.args[0])
	}
	w, skipped := kv.Write{Key: c.args[0], Value: c.args[1]}, o.nx && old.Value != nil || o.xx && old.Value == nil
	switch {
	case skipped:
	case o.keepTTL:
		c.replace(old, w.Value)
	default:
		c.putUntil(w, when)
	}
	switch {
	case o.get:
		return c.value(old.Value)
	case skipped:
		return c.value(nil)
	}
	return c.ok()
}

// replace gives a key another value, and keeps its expiry.
func (c *call) replace(old kv.Write, value []byte) {
	old.Value, old.Delete = value, false
	c.Put(old)
}

func setFor(unit timeUnit) func(*call) error {
	return func(c *call) error {
		when, err := c.positiveExpiry(c.args[1], unit)
		if err != nil {
			return err
		}
		c.putUntil(kv.Write{Key: c.args[0], Value: c.args[2]}, when)
		return c.ok()
	}
}

func mset(c *call) error {
	if len(c.args)%2 != 0 {
		return wrongArity(c.name)
	}
	c.putPairs()
	return c.ok()
}

func (c *call) putPairs() {
	for pair := range slices.Chunk(c.args, 2) {
		c.Put(kv.Write{Key: pair[0], Value: pair[1]})
	}
}

func msetnx(c *call) error {
	if len(c.args)%2 != 0 {
		return wrongArity(c.name)
	}
	var keys [][]byte
	for pair := range slices.Chunk(c.args, 2) {
		keys = append(keys, pair[0])
	}
	vacant := c.present(keys) == 0
	if vacant {
		c.putPairs()
	}
	return c.flag(vacant)
}

func getset(c *call) error {
	old := c.Get(c.args[0])
	c.putPairs()
	return c.value(old.Value)
}

func getdel(c *call) error {
	old := c.Get(c.args[0])
	if old.Value != nil {
		c.Remove(old.Key)
	}
	return c.value(old.Value)
}

func getex(c *call) error {
	o, err := parseSetOptions(c.args[1:], false)
	if err != nil {
		return err
	}
	switch old := c.Get(c.args[0]); {
	case old.Value != nil && o.time != nil:
		when, err := c.positiveExpiry(o.time, o.unit)
		if err != nil {
			return err
		}
		c.putUntil(old, when)
		return c.value(old.Value)
	case o.persist && expires(&old):
		c.putUntil(old, expiry{})
		fallthrough
	default:
		return c.value(old.Value)
	}
}

func appendTo(c *call) error {
	old := c.Get(c.args[0])
	return c.overwrite(old, int64(len(old.Value)), c.args[1])
}

func setrange(c *call) error {
	offset, ok := resp.Integer(c.args[1])
	switch {
	case !ok:
		return errNotInteger
	case offset < 0:
		return replyError("ERR offset is out of range")
	}
	old := c.Get(c.args[0])
	if len(c.args[2]) == 0 {
		return c.count(len(old.Value))
	}
	return c.overwrite(old, offset, c.args[2])
}

// overwrite puts part at an offset, with zeros before it if need be.
func (c *call) overwrite(old kv.Write, offset int64, part []byte) error {
	size := max(len(old.Value), int(min(offset, 1<<40))+len(part))
	if err := kv.CheckValue(size); err != nil {
		return err
	}
	own, _ := c.Written(old.Key)
	if c.made += size - len(own.Value); !c.room(0) {
		return nil
	}
	value := make([]byte, size)
	copy(value, old.Value)
	copy(value[offset:], part)
	c.replace(old, value)
	return c.count(size)
}
