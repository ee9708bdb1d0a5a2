package certifier

import "slices"

// The window is dropped a segment at a time. More segments make its bounds
// finer; fewer make a check against an old snapshot cheaper.
const (
	segmentsByBytes = 16
	segmentsByAge   = 8
)

// add appends a commit. Where a segment ends depends only on the records since
// its start, so a window reloaded from its records has the same segments.
func (c *Certifier) add(rec *record) {
	var open, full *segment
	if n := len(c.segments); n > 0 {
		open = c.segments[n-1]
		if open.bytes >= c.maxBytes/segmentsByBytes || rec.time > open.firstTime.Add(c.maxAge/segmentsByAge) {
			if open.seal(); open.bytes >= c.maxBytes/segmentsByBytes && open.bytes < 2*c.maxBytes/segmentsByBytes {
				full = open
			}
			open = nil
		}
	}
	if open == nil {
		open = newSegment(rec, full)
		c.segments = append(c.segments, open)
	}
	c.bytes += open.add(rec, c.writer)
	c.version = rec.version
}

// KeyOf returns the key with the given hash, if the window has a write to it.
func (c *Certifier) KeyOf(hash uint64) (key []byte, found bool) {
	for _, s := range slices.Backward(c.segments) {
		if at, ok := s.written.get(hash, s.hasHash(hash)); ok {
			return s.field(at), true
		}
	}
	return nil, false
}

// HeapBytes returns the memory that the window takes. Unlike Bytes it may differ from
// node to node, and so must decide nothing that is replicated.
func (c *Certifier) HeapBytes() (size int) {
	for _, s := range c.segments {
		size += s.heapBytes()
	}
	return size
}
