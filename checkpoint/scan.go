package checkpoint

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// maxPageKeys bounds the keys, live or not, that one page passes over.
const maxPageKeys = 32768

// Scan returns a page of the live keys in a range at snapshot.
func (db *DB) Scan(snapshot kv.Version, scan *kv.Scan, maxBytes int) (kv.Page, error) {
	s := scanner{Scan: scan, room: maxBytes}
	err := s.run(db, snapshot)
	return s.page, err
}

// scanner makes one page, and finds the gaps on its way.
type scanner struct {
	*cursor
	*kv.Scan
	page   kv.Page
	room   int // bytes
	passed int // keys
	full   bool

	prefix, end, key []byte // of the last key that was passed

	dead  deadRun
	found []*gap
	steps uint64 // that Pebble had taken when the last run ended
}

// deadRun is what the scan has passed since it last met a gap, or a key that is
// live at its snapshot or later.
type deadRun struct {
	from     []byte
	since    kv.Version
	afterGap bool
}

func (s *scanner) run(db *DB, snapshot kv.Version) error {
	if s.Range.Empty() {
		return nil
	}
	survey := db.gaps.begin()
	defer db.gaps.end(survey)
	return db.withCursor(snapshot, s.Range, func(c *cursor) error {
		s.cursor = c
		var rest span
		rest.first, rest.end = rowBounds(s.Range)
		start, finish := s.edges(rest)
		s.startRun(start, false)
		for !rest.empty() && !s.full {
			part, leap := db.gaps.next(rest, s.Reverse, snapshot)
			if leap {
				near, far := s.edges(part)
				s.endRun(near, true)
				s.startRun(far, true)
			} else if err := s.walk(part); err != nil {
				return err
			}
			if s.Reverse {
				rest.end = part.first
			} else {
				rest.first = part.end
			}
		}
		if !s.full {
			s.endRun(finish, false)
		}
		db.gaps.learn(survey, s.found, s.applied)
		return nil
	})
}

// edges returns the ends of a span in the order that the scan meets them.
func (s *scanner) edges(of span) (near, far []byte) {
	if s.Reverse {
		return of.end, of.first
	}
	return of.first, of.end
}

// walk passes the keys of part until the page is full.
func (s *scanner) walk(part span) error {
	s.it.SetBounds(part.first, part.end)
	for more := s.enter(part); more; more = s.leave(part) {
		found, version, _ := splitRowKey(s.it.Key())
		s.prefix = append(s.prefix[:0], found...)
		s.end = appendEnd(s.end[:0], found)
		near, far := s.edges(span{s.prefix, s.end})
		// A page that had reached no key would pass for the end of the range.
		if s.passed > 0 && (len(s.page.Rows) == s.Limit || s.room <= 0 || s.passed == maxPageKeys) {
			s.page.Reached, s.full = bytes.Clone(s.key), true
			s.endRun(near, false)
			return nil
		}
		s.key, s.passed = appendKey(s.key[:0], s.prefix), s.passed+1
		if s.Reverse { // which arrives at the oldest version
			if !s.it.SeekGE(s.prefix) {
				break
			}
			version, _ = s.at(s.prefix)
		}
		if version <= s.snapshot && !s.live() {
			s.dead.since = max(s.dead.since, version)
		} else {
			s.endRun(near, false)
			s.startRun(far, false)
			if err := s.addRow(version); err != nil {
				return err
			}
		}
	}
	return s.it.Error()
}

// enter moves to a version of the first key that the scan meets in part.
//
// The collected versions of a key count towards the gap after it. So enter and
// leave take care not to go through those of a key that ends where part does.
func (s *scanner) enter(part span) bool {
	if !s.Reverse {
		return s.it.First()
	}
	if prefix, ok := prefixEndingAt(part.end); ok {
		return s.it.SeekGE(prefix) || s.it.Error() == nil && s.it.SeekLT(prefix)
	}
	return s.it.Last()
}

// leave moves to a version of the next key, and reports whether part has one.
func (s *scanner) leave(part span) bool {
	if s.Reverse {
		return s.it.SeekLT(s.prefix)
	}
	if bytes.Equal(s.end, part.end) {
		return false
	}
	// Most keys have one version, and a step is cheaper than a seek.
	if _, same := s.at(s.prefix); same {
		if !s.it.Next() {
			return false
		}
		if _, same = s.at(s.prefix); !same {
			return true
		}
	}
	return s.it.SeekGE(s.end)
}

// live reports whether the iterator is at a value and not a delete.
func (s *scanner) live() bool {
	stored := s.it.LazyValue()
	return stored.Len() > 0
}

// addRow adds the key if the snapshot sees it. The iterator is at its newest version.
func (s *scanner) addRow(newest kv.Version) error {
	if newest > s.snapshot {
		if found, err := s.seek(s.prefix); !found || !s.live() {
			return err
		}
	}
	row := kv.Row{Key: bytes.Clone(s.key)}
	_, row.Version, row.Deadline = splitRowKey(s.it.Key())
	if !s.KeysOnly {
		value, _ := s.db.value(s.it, s.r)
		row.Value = bytes.Clone(value)
	}
	s.page.Rows = append(s.page.Rows, row)
	s.room -= len(row.Key) + len(row.Value)
	return nil
}

// startRun dates the run no earlier than the horizon, since what has been collected
// may have been live until then, and an older scan may still be under way.
func (s *scanner) startRun(at []byte, afterGap bool) {
	s.dead = deadRun{from: append(s.dead.from[:0], at...), since: s.horizon, afterGap: afterGap}
}

// endRun notes the run as a gap if it was costly, or if it links two gaps.
func (s *scanner) endRun(at []byte, beforeGap bool) {
	before := s.steps
	s.steps = s.it.Stats().InternalStats.PointCount
	if worthwhile := s.steps-before >= s.db.gaps.minSteps || s.dead.afterGap && beforeGap; worthwhile && !bytes.Equal(s.dead.from, at) {
		g := &gap{since: s.dead.since}
		g.first, g.end = s.edges(span{bytes.Clone(s.dead.from), bytes.Clone(at)})
		s.found = append(s.found, g)
	}
}
