package checkpoint

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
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
// leaves the remaining items unanswered.
func (db *DB) Read(snapshot kv.Version, keys [][]byte, items []kv.Item, maxBytes int) (err error) {
	db.replacing.RLock()
	defer db.replacing.RUnlock()
	// The iterator has every write up to a version taken before it is made,
	// and every version down to a horizon taken after.
	applied := db.Position().Version
	it, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: firstRow, UpperBound: endOfRows})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, it.Close()) }()
	horizon := db.Position().Horizon
	if err := checkSnapshot(snapshot, horizon, applied); err != nil {
		return err
	}

	var prefix []byte
	r := codec.NewReader(nil)
	for i := 0; i < len(keys) && maxBytes > 0; i++ {
		prefix = appendPrefix(prefix[:0], keys[i])
		item := kv.Item{Presence: kv.Absent, From: horizon, Until: applied, Newest: true}
		// versionAt returns the version that a move of the iterator has found.
		versionAt := func(valid bool) (kv.Version, bool) {
			if !valid {
				err = errors.Join(err, it.Error())
				return 0, false
			}
			found, version := splitRowKey(it.Key())
			return version, bytes.Equal(found, prefix)
		}
		version, found := versionAt(it.SeekGE(prefix))
		if found && version > snapshot {
			at := appendVersion(prefix, snapshot)
			successor, _ := versionAt(it.SeekLT(at))
			item.Until, item.Newest = successor-1, false
			version, found = versionAt(it.SeekGE(at))
		}
		if err != nil {
			return err
		}
		if found {
			value, live, err := db.value(it, r)
			if err != nil {
				return err
			}
			if item.From = version; live {
				item.Presence, item.Value = kv.Present, append([]byte{}, value...)
			}
		}
		items[i] = item
		maxBytes -= len(item.Value)
	}
	return nil
}

// value returns the value of the row at it, valid until it moves.
func (db *DB) value(it *pebble.Iterator, r *codec.Reader) (value []byte, live bool, err error) {
	raw, err := it.ValueAndErr()
	if err != nil || len(raw) == 0 {
		return nil, false, err
	}
	var stored storedValue
	r.Reset(raw)
	stored.Decode(r)
	if err := r.Finish(); err != nil {
		return nil, false, db.corrupt(err)
	}
	return stored.value, true, nil
}
