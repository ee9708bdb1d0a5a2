package mvstore

import "github.com/ramdur/ramdur/internal/data/kv"

// retirement notes that a chain has something to collect once the horizon
// reaches a version: an older version, or its own tombstone.
type retirement struct {
	chain *chain
	at    kv.Version
}

func (s *Store) retire(c *chain) { s.retired.push(retirement{c, c.written}) }

// Collect drops what only snapshots before horizon can see, stopping early
// once old versions take less than keepBytes.
func (s *Store) Collect(horizon kv.Version, keepBytes int) {
	for n := s.retired.len(); n > 0 && s.retired.first().at <= horizon && s.usage.OldBytes >= keepBytes; n-- {
		r := s.retired.pop()
		c := r.chain
		if c.place == removed {
			continue
		}
		t := &s.tables[c.partition]
		t.mu.Lock()
		s.usage.OldBytes -= c.trim(r.at)
		t.mu.Unlock()

		// Only a Whole table can stand in for a tombstone. In a Loading one it
		// keeps the loaded value out, and in a Cached one it is a cached absence.
		if t.mode != Whole || !c.deleted() || c.written != r.at {
			continue
		}
		if s.pinned(c.key()) {
			s.retire(c)
		} else {
			s.remove(c)
		}
	}
}
