package checkpoint

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// checkSnapshot refuses a snapshot whose versions may not all be there. A
// collected version must be "too old", never "not found".
func checkSnapshot(snapshot, horizon, applied kv.Version) error {
	if snapshot < horizon {
		return fmt.Errorf("%w: version %d was asked for, and the oldest kept is %d", kv.ErrTooOld, snapshot, horizon)
	}
	if snapshot > applied {
		return fmt.Errorf("version %d has not been applied yet", snapshot)
	}
	return nil
}

// Read fills items with keys as of snapshot. Once it has read maxBytes it
// leaves the remaining items unanswered, but it always answers the first.
func (db *DB) Read(snapshot kv.Version, keys [][]byte, items []kv.Item, maxBytes int) error {
	return db.withCursor(snapshot, kv.Range{}, func(c *cursor) (err error) {
		var prefix []byte
		for i := 0; i < len(keys) && (i == 0 || maxBytes > 0) && err == nil; i++ {
			prefix = appendPrefix(prefix[:0], keys[i])
			items[i], err = c.read(prefix)
			maxBytes -= len(items[i].Value)
		}
		return err
	})
}

func (c *cursor) read(prefix []byte) (item kv.Item, err error) {
	item = kv.Item{Presence: kv.Absent, From: c.horizon, Until: c.applied, Newest: true}
	c.seekWithin(prefix, prefix)
	version, found := c.at(prefix)
	if found && version > c.snapshot {
		c.target = appendVersion(append(c.target[:0], prefix...), c.snapshot)
		if !c.it.SeekLT(c.target) {
			return kv.Item{}, c.it.Error()
		}
		successor, _ := c.at(prefix)
		item.Until, item.Newest = successor-1, false
		found, _ = c.seek(prefix)
	}
	if err := c.it.Error(); err != nil || !found {
		return item, err
	}
	_, item.From, item.Deadline = splitRowKey(c.it.Key())
	if value, live := c.db.value(c.it, c.r); live {
		item.Presence, item.Value = kv.Present, append([]byte{}, value...)
	}
	return item, nil
}

// raw returns what the store holds at it, valid until it moves.
func (db *DB) raw(it *pebble.Iterator) []byte {
	raw, err := it.ValueAndErr()
	db.halt(err)
	return raw
}

// value returns the value of the row at it, valid until it moves.
func (db *DB) value(it *pebble.Iterator, r *codec.Reader) (value []byte, live bool) {
	raw := db.raw(it)
	if len(raw) == 0 {
		return nil, false
	}
	var stored storedValue
	r.Reset(raw)
	stored.Decode(r)
	db.halt(r.Finish())
	return stored.value, true
}
