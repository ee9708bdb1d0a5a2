package checkpoint

import (
	"bytes"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// DeadlineMark is a place in the order of deadlines. The zero value is the start.
type DeadlineMark []byte

// Overdue is what one look at the deadlines found.
type Overdue struct {
	// Keys were live at Snapshot, with deadlines before its log time. They are in order.
	Keys     [][]byte
	Snapshot kv.Version
	// Rest is where to look next once all of Keys have been deleted or rewritten.
	// No later write can come before it, for none has a deadline in the past.
	Rest DeadlineMark
	// Next is the first deadline from Rest on, or 0 if there is none.
	Next kv.Time
}

// maxOverdueBytes bounds the keys that one look returns.
const maxOverdueBytes = 8 * units.MiB

// Overdue looks at up to limit deadlines, from a mark on.
func (db *DB) Overdue(from DeadlineMark, limit int) (found Overdue, err error) {
	at := db.Position()
	found = Overdue{Snapshot: at.Version, Rest: from}
	err = db.withCursor(at.Version, kv.Range{}, func(c *cursor) error {
		index, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: firstDeadline, UpperBound: endOfDeadlines})
		if err != nil {
			return err
		}
		due := found.gather(index, at.Time, limit)
		// Entries of versions since superseded stay until those are collected.
		slices.SortFunc(due, func(a, b dueVersion) int { return bytes.Compare(a.prefix, b.prefix) })
		for i := 0; i < len(due) && err == nil; i++ {
			if _, err = c.seek(due[i].prefix); err == nil {
				if current, ok := c.at(due[i].prefix); ok && current == due[i].version {
					found.Keys = append(found.Keys, appendKey(nil, due[i].prefix))
				}
			}
		}
		return errors.Join(err, index.Close())
	})
	return found, err
}

// dueVersion is a version of a key whose deadline has passed.
type dueVersion struct {
	prefix  []byte
	version kv.Version
}

// gather moves Rest and Next over up to limit deadlines before now.
func (o *Overdue) gather(index *pebble.Iterator, now kv.Time, limit int) (due []dueVersion) {
	var last []byte
	for ok, room := index.SeekGE(o.Rest), maxOverdueBytes; ok; ok = index.Next() {
		key := bytes.Clone(index.Key())
		deadline, prefix, version := splitDeadlineKey(key)
		if deadline >= now || len(due) == limit || room < 0 {
			o.Next = deadline
			break
		}
		due, last, room = append(due, dueVersion{prefix, version}), key, room-len(key)
	}
	if last != nil {
		o.Rest = kv.Successor(last)
	}
	return due
}
