package checkpoint

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// DeadlineMark is a place in the order of deadlines. The zero value is the start.
type DeadlineMark []byte

// Overdue is what one look at the deadlines found.
type Overdue struct {
	// Keys were live at Snapshot, with deadlines before its log time.
	Keys     [][]byte
	Snapshot kv.Version
	// Rest is where to look next once all of Keys have been deleted or rewritten.
	// No later write can come before it, for none has a deadline in the past.
	Rest DeadlineMark
	// Next is the first deadline from Rest on, or 0 if there is none.
	Next kv.Time
}

// Overdue looks at up to limit deadlines, from a mark on.
func (db *DB) Overdue(from DeadlineMark, limit int) (found Overdue, err error) {
	at := db.Position()
	found = Overdue{Snapshot: at.Version, Rest: from}
	err = db.withCursor(at.Version, kv.Range{}, func(c *cursor) error {
		index, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: firstDeadline, UpperBound: endOfDeadlines})
		if err != nil {
			return err
		}
		// Entries of versions since superseded stay until those are collected.
		for ok := index.SeekGE(from); ok && err == nil; ok = index.Next() {
			deadline, prefix, version := splitDeadlineKey(index.Key())
			if limit--; deadline >= at.Time || limit < 0 {
				found.Next = deadline
				break
			}
			found.Rest = kv.Successor(bytes.Clone(index.Key()))
			if _, err = c.seek(prefix); err == nil {
				if current, ok := c.at(prefix); ok && current == version {
					found.Keys = append(found.Keys, appendKey(nil, prefix))
				}
			}
		}
		return errors.Join(err, index.Close())
	})
	return found, err
}
