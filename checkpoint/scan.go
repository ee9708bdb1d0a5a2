package checkpoint

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// maxPageKeys bounds the keys, live or not, that one page passes over.
const maxPageKeys = 32768

// cursor reads keys as of one snapshot.
type cursor struct {
	db               *DB
	it               *pebble.Iterator
	r                *codec.Reader
	snapshot         kv.Version
	horizon, applied kv.Version
	target           []byte
}

// withCursor calls use with a cursor over keys.
func (db *DB) withCursor(snapshot kv.Version, keys kv.Range, use func(*cursor) error) (err error) {
	db.replacing.RLock()
	defer db.replacing.RUnlock()
	// The iterator has every write up to a version taken before it is made,
	// and every version down to a horizon taken after.
	c := &cursor{db: db, r: codec.NewReader(nil), snapshot: snapshot, applied: db.Position().Version}
	first, end := rowBounds(keys)
	if c.it, err = db.pebble.NewIter(&pebble.IterOptions{LowerBound: first, UpperBound: end}); err != nil {
		return err
	}
	c.horizon = db.Position().Horizon
	if err = checkSnapshot(snapshot, c.horizon, c.applied); err == nil {
		err = use(c)
	}
	db.halt(c.it.Close())
	return db.dir.FS.HaltIfCorrupt(db.path(), err)
}

// at returns the version that the iterator is at, if it is one of the key with prefix.
func (c *cursor) at(prefix []byte) (version kv.Version, ok bool) {
	if !c.it.Valid() {
		return 0, false
	}
	found, version, _ := splitRowKey(c.it.Key())
	return version, bytes.Equal(found, prefix)
}

// seek moves to the version of a key that the snapshot sees, if there is one.
func (c *cursor) seek(prefix []byte) (found bool, err error) {
	c.target = appendVersion(append(c.target[:0], prefix...), c.snapshot)
	c.it.SeekGE(c.target)
	_, found = c.at(prefix)
	return found, c.it.Error()
}

// Scan returns a page of the live keys in a range at snapshot.
func (db *DB) Scan(snapshot kv.Version, scan *kv.Scan, maxBytes int) (page kv.Page, err error) {
	if scan.Range.Empty() {
		return page, nil
	}
	err = db.withCursor(snapshot, scan.Range, func(c *cursor) error {
		var prefix, key []byte
		valid := c.it.First
		if scan.Reverse {
			valid = c.it.Last
		}
		for passed, more := 0, valid(); more; passed++ {
			found, version, _ := splitRowKey(c.it.Key())
			// A page that had reached no key would pass for the end of the range.
			if passed > 0 && (len(page.Rows) == scan.Limit || maxBytes <= 0 || passed == maxPageKeys) {
				page.Reached = bytes.Clone(key)
				return nil
			}
			prefix = append(prefix[:0], found...)
			key = appendKey(key[:0], prefix)
			// Going forwards the iterator is at the key's newest version.
			visible, err := true, error(nil)
			if scan.Reverse || version > snapshot {
				visible, err = c.seek(prefix)
			}
			if err == nil && visible {
				err = c.addRow(&page, key, scan.KeysOnly, &maxBytes)
			}
			if err != nil {
				return err
			}
			more = c.leave(prefix, scan.Reverse)
		}
		return c.it.Error()
	})
	return page, err
}

func (c *cursor) addRow(page *kv.Page, key []byte, keysOnly bool, room *int) error {
	if stored := c.it.LazyValue(); stored.Len() == 0 {
		return nil
	}
	row := kv.Row{Key: bytes.Clone(key)}
	_, row.Version, row.Deadline = splitRowKey(c.it.Key())
	if !keysOnly {
		value, _ := c.db.value(c.it, c.r)
		row.Value = bytes.Clone(value)
	}
	page.Rows = append(page.Rows, row)
	*room -= len(row.Key) + len(row.Value)
	return nil
}

// leave moves to a version of the next key, and reports whether there is one.
func (c *cursor) leave(prefix []byte, reverse bool) bool {
	if reverse {
		return c.it.SeekLT(prefix)
	}
	// Most keys have one version, and a step is cheaper than a seek.
	if _, same := c.at(prefix); same {
		c.it.Next()
	}
	if _, same := c.at(prefix); same {
		c.target = append(c.target[:0], prefix...)
		c.target[len(c.target)-1]++
		c.it.SeekGE(c.target)
	}
	return c.it.Valid()
}
