package checkpoint

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// cursor reads keys as of one snapshot.
type cursor struct {
	db               *DB
	it               *pebble.Iterator
	r                *codec.Reader
	snapshot         kv.Version
	horizon, applied kv.Version
	target, limit    []byte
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
	c.seekWithin(prefix, c.target)
	_, found = c.at(prefix)
	return found, c.it.Error()
}

// seekWithin stops at the end of a key, for any number of collected rows may follow it.
func (c *cursor) seekWithin(prefix, target []byte) {
	c.limit = appendEnd(c.limit[:0], prefix)
	c.it.SeekGEWithLimit(target, c.limit)
}
