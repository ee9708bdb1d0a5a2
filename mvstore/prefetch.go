package mvstore

import "github.com/ramdur/ramdur/internal/sys/prefetch"

// The memory that a lookup goes through, in order.
const (
	slotStep = iota
	chainStep
	contentStep
	steps
)

// Prefetch makes the first prefetch.Batch of keys quicker to look up. It changes
// nothing, and like Read it is safe at any time.
func (s *Store) Prefetch(keys [][]byte, partitionOf func(key []byte) int) {
	if len(keys) < 2 {
		return // there is nothing to overlap
	}
	keys = keys[:min(len(keys), prefetch.Batch)]
	var tables [prefetch.Batch]*table
	var tags [prefetch.Batch]tag
	for i, key := range keys {
		tables[i], tags[i] = &s.tables[partitionOf(key)], tagOf(key)
	}
	for step := range steps {
		for i := range keys {
			tables[i].prefetch(tags[i], step)
		}
	}
}

// prefetch starts from the index at every step, as a chain may have been removed.
func (t *table) prefetch(wanted tag, step int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	x := &t.chains
	i := x.home(wanted)
	if step == slotStep {
		prefetch.At(&x.tags[i])
		prefetch.At(&x.chains[i])
		return
	}
	for ; x.tags[i] != wanted; i = x.next(i) {
		if x.tags[i] == 0 {
			return
		}
	}
	if c := x.chains[i]; step == chainStep {
		prefetch.At(c)
		prefetch.At(&c.uses) // a chain may span two lines
	} else {
		prefetch.String(c.key())
		prefetch.Bytes(c.value())
		if c.extra != nil {
			prefetch.At(c.extra)
		}
	}
}
