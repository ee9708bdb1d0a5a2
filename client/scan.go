package client

import (
	"bytes"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// firstPageRows is small because many loops stop early. Each page after it is
// four times larger.
const firstPageRows = 64

// Range is the keys from Start up to, but not including, End, in byte order. An
// empty End is past every key, so the zero Range is all of them.
type Range struct{ Start, End string }

// Prefix returns the range of the keys that start with prefix.
func Prefix(prefix string) Range {
	end := []byte(prefix)
	for len(end) > 0 && end[len(end)-1] == math.MaxUint8 {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return Range{Start: prefix, End: string(end)}
}

// Key returns the range of one key.
func Key(key string) Range { return Range{Start: key, End: key + "\x00"} }

func (r Range) bounds() (kv.Range, error) {
	return kv.Range{Start: []byte(r.Start), End: []byte(r.End)}, kv.CheckBound(max(len(r.Start), len(r.End)))
}

// KeyValue is a key with its value, which the caller owns.
type KeyValue struct {
	Key   string
	Value []byte
	// Deadline is when the key expires, or the zero time.
	Deadline time.Time
}

type scanOptions struct {
	reverse, keysOnly bool
	limit             int
}

// ScanOption configures a scan.
type ScanOption func(*scanOptions)

// Reverse scans from the last key to the first.
func Reverse() ScanOption { return func(o *scanOptions) { o.reverse = true } }

// KeysOnly leaves the values out.
func KeysOnly() ScanOption { return func(o *scanOptions) { o.keysOnly = true } }

// Limit ends the scan after n keys.
func Limit(n int) ScanOption { return func(o *scanOptions) { o.limit = n } }

// Scan yields the keys in a range, in order, fetching them a page at a time. After
// an error it yields nothing more.
//
// It sees the transaction's snapshot, and the writes that the transaction made
// before the loop began. An update conflicts with any write, insertions included,
// to the part of the range that the loop got through, and with no other.
func (tx *Tx) Scan(keys Range, opts ...ScanOption) iter.Seq2[KeyValue, error] {
	return func(yield func(KeyValue, error) bool) {
		s := scanner{tx: tx, scanOptions: scanOptions{limit: math.MaxInt}, yield: yield}
		for _, opt := range opts {
			opt(&s.scanOptions)
		}
		if err := s.run(keys); err != nil {
			yield(KeyValue{}, tx.spoil(err))
		}
	}
}

type scanner struct {
	scanOptions
	tx    *Tx
	yield func(KeyValue, error) bool

	whole    kv.Range
	own      []kv.Write // the transaction's writes that are yet to come, in order
	read     *kv.Range  // what has been got through
	frame    *frame     // the last that was told of it
	nodeTime kv.Time    // of the page
}

func (s *scanner) run(keys Range) (err error) {
	if s.whole, err = keys.bounds(); err != nil {
		return err
	}
	switch {
	case s.tx.ended:
		return errEnded
	case s.limit < 0:
		return fmt.Errorf("%w: Limit(%d): the limit must not be negative", ErrInvalid, s.limit)
	case s.limit == 0 || s.whole.Empty():
		return nil
	}
	if err := s.tx.settle(keys); err != nil {
		return err
	}
	for key, w := range s.tx.writes {
		if key >= keys.Start && (keys.End == "" || key < keys.End) {
			s.own = append(s.own, w)
		}
	}
	if len(s.own) > 0 && s.tx.frame != nil {
		s.tx.frame.private = true
	}
	slices.SortFunc(s.own, func(a, b kv.Write) int { return s.compare(a.Key, b.Key) })

	request := wire.ScanRequest{Scan: kv.Scan{Range: s.whole, Reverse: s.reverse, KeysOnly: s.keysOnly}}
	for pageRows, expiring := firstPageRows, false; ; pageRows = min(4*pageRows, wire.MaxScanRows) {
		var reply wire.ScanReply
		request.When, request.Limit = s.tx.when(), min(pageRows, s.limit)
		if len(s.own) > 0 || expiring { // they may hide any number of rows
			request.Limit = pageRows
		}
		if err := s.tx.request(wire.OpScan, &request, &reply); err != nil {
			return err
		}
		s.tx.answeredAt(reply.Snapshot, reply.Time)
		s.tx.pin() // a page does not say where else it holds
		s.nodeTime = reply.Time
		expiring = slices.ContainsFunc(reply.Rows, func(row kv.Row) bool { return row.Deadline.Before(reply.Time) })
		if more, err := s.merge(&reply.Page); !more {
			return err
		}
		switch {
		case len(reply.Reached) == 0:
			return s.cover(s.whole)
		case s.reverse:
			request.Range.End = reply.Reached
		default:
			request.Range.Start = kv.Successor(reply.Reached)
		}
	}
}

// compare orders keys as the scan meets them.
func (s *scanner) compare(a, b []byte) int {
	if s.reverse {
		return bytes.Compare(b, a)
	}
	return bytes.Compare(a, b)
}

// merge yields a page's rows and the own writes that fall among them, and reports
// whether the scan goes on.
func (s *scanner) merge(page *kv.Page) (more bool, err error) {
	for rows := page.Rows; ; {
		var w kv.Write
		haveOwn := len(s.own) > 0 && (len(page.Reached) == 0 || s.compare(s.own[0].Key, page.Reached) <= 0)
		switch {
		case haveOwn && (len(rows) == 0 || s.compare(s.own[0].Key, rows[0].Key) <= 0):
			if w, s.own = s.own[0], s.own[1:]; len(rows) > 0 && bytes.Equal(w.Key, rows[0].Key) {
				rows = rows[1:]
			}
			w.Value = bytes.Clone(w.Value)
		case len(rows) > 0:
			w, rows = kv.Write{Key: rows[0].Key, Value: rows[0].Value, Deadline: rows[0].Deadline}, rows[1:]
			if w.Delete, err = s.tx.expired(w.Deadline, s.nodeTime); err != nil {
				return false, err
			} else if !w.Delete {
				s.tx.sawUntil(w.Deadline)
			}
		default:
			return true, nil
		}
		if w.Delete {
			continue
		}
		if more, err := s.emit(&w); !more {
			return false, err
		}
	}
}

func (s *scanner) emit(w *kv.Write) (more bool, err error) {
	// Before the yield, as the loop's body may commit.
	through := kv.Range{Start: s.whole.Start, End: kv.Successor(w.Key)}
	if s.reverse {
		through = kv.Range{Start: w.Key, End: s.whole.End}
	}
	if err := s.cover(through); err != nil {
		return false, err
	}
	if s.keysOnly {
		w.Value = nil
	}
	s.limit--
	return s.yield(keyValue(w), nil) && s.limit > 0, nil
}

// cover makes the scan's part of the read set the given range.
func (s *scanner) cover(keys kv.Range) error {
	tx := s.tx
	if tx.ended {
		return errEnded
	}
	if !tx.readOnly {
		count, size := tx.keys+1, tx.bytes+len(keys.Start)+len(keys.End)
		if s.read != nil {
			count, size = tx.keys, size-len(s.read.Start)-len(s.read.End)
		}
		if err := kv.CheckTxn(count, size); err != nil {
			return err
		}
		tx.keys, tx.bytes = count, size
	}
	if s.read == nil {
		if s.read = new(kv.Range); !tx.readOnly {
			tx.ranges = append(tx.ranges, s.read)
		}
	}
	*s.read = keys
	if cache := tx.session.cache; tx.frame != s.frame && tx.frame != nil && cache != nil {
		s.frame = tx.frame
		s.frame.add(nil, []*kv.Range{s.read}, tx.versions, cache.CoversRange(s.whole))
	}
	return nil
}

func keyValue(w *kv.Write) KeyValue {
	return KeyValue{Key: string(w.Key), Value: w.Value, Deadline: deadlineOf(w)}
}
