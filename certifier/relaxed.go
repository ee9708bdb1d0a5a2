package certifier

import (
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// violated returns the key of a relaxed read that is outside its bound at log time
// now. What the window can no longer vouch for is outside it. So a violation, like
// any conflict, is for good.
func (c *Certifier) violated(reads []kv.RelaxedRead, now kv.Time) (hash uint64, found bool) {
	// Of the drift group being passed: the newest value read, and the first overwrite.
	var written, replaced kv.Version
	for i := range reads {
		read := &reads[i]
		if read.Until < c.floor {
			return read.Hash, true
		}
		first, last := c.overwrites(read.Hash, read.Until)
		within := true
		switch read.Kind {
		case kv.BoundAge:
			within = first == 0 || time.Duration(now-c.TimeOf(first)) < read.Bound
		case kv.BoundSpan:
			within = first == 0 || read.From > c.floor && time.Duration(c.TimeOf(last)-c.TimeOf(read.From)) < read.Bound
		case kv.BoundDrift:
			if i == 0 || reads[i-1].Kind != kv.BoundDrift || reads[i-1].Group != read.Group {
				written, replaced = 0, math.MaxUint64
			}
			if written = max(written, read.From); first != 0 {
				replaced = min(replaced, first)
			}
			within = written < replaced || time.Duration(c.TimeOf(written)-c.TimeOf(replaced)) < read.Bound
		}
		if !within {
			return read.Hash, true
		}
	}
	return 0, false
}

// overwrites returns the first and last versions after the given one that wrote a
// key, or zeros.
func (c *Certifier) overwrites(hash uint64, after kv.Version) (first, last kv.Version) {
	c.probe.aim(hash)
	for _, s := range c.after(after) {
		if version := s.lastWrite(hash, &c.probe); version > after {
			if last = version; first == 0 {
				first = s.firstWrite(hash, after)
			}
		}
	}
	return first, last
}

// TimeOf returns the log time of a version in the window.
func (c *Certifier) TimeOf(version kv.Version) kv.Time {
	s := c.after(version - 1)[0]
	c.reader.Reset(s.records[s.offsets[version-s.first]:])
	defer c.reader.Reset(nil)
	var rec record
	rec.decodeHead(c.reader)
	return rec.time
}
