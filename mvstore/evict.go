package mvstore

import (
	"math/bits"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// maxUses is how many passes of the main queue a popular key can sit out.
const maxUses = 3

type place uint8

const (
	unqueued place = iota
	queued
	removed
)

// policy orders cached keys for eviction, by S3-FIFO. A new key waits on
// probation and reaches the main queue only if it is used again, so a one-off
// sweep displaces nothing but other keys on probation. A hit only bumps a
// counter, which keeps the queues out of the readers' way.
type policy struct {
	probation, main queue[*chain]
	// dead counts the chains in the queues that have been removed.
	dead int
	// ghosts holds fingerprints of keys that were evicted from probation. One
	// that comes back soon goes straight to the main queue.
	ghosts []uint32
}

func (c *chain) touch() {
	if uses := c.uses.Load(); uses < maxUses {
		c.uses.Store(uses + 1) // a lost increment does no harm
	}
}

func (p *policy) admit(c *chain) {
	c.place = queued
	if len(p.ghosts) > 0 {
		if slot, mark := p.ghost(c.key()); *slot == mark {
			*slot = 0
			p.main.push(c)
			return
		}
	}
	p.probation.push(c)
}

func (p *policy) len() int { return p.probation.len() + p.main.len() }

// forget marks a chain as removed. One that was cached before its partition was
// loaded is still queued, and without evictions would stay so for ever.
func (p *policy) forget(c *chain) {
	if c.place == queued {
		p.dead++
	}
	if c.place = removed; p.dead > p.len()/4 {
		isRemoved := func(c *chain) bool { return c.place == removed }
		p.probation.drop(isRemoved)
		p.main.drop(isRemoved)
		p.dead = 0
	}
}

func (p *policy) ghost(key string) (slot *uint32, mark uint32) {
	hash := kv.HashString(key)
	// The low bits choose the partition, so they are not spread over a vnode's keys.
	return &p.ghosts[(hash>>32)%uint64(len(p.ghosts))], uint32(hash) | 1
}

func (p *policy) remember(key string) {
	if want := 1 << bits.Len(uint(p.len())/2); len(p.ghosts) < want {
		p.ghosts = make([]uint32, want)
	}
	slot, mark := p.ghost(key)
	*slot = mark
}

// Evict removes cached keys until the store takes at most limit bytes, or no
// key that may be removed is left.
func (s *Store) Evict(limit int) {
	p := &s.cache
	// Pinned keys step aside until the end, so every turn makes progress.
	var pinned []*chain
	for s.usage.Bytes() > limit && p.len() > 0 {
		onProbation := p.probation.len()*9 > p.main.len()
		from := &p.main
		if onProbation {
			from = &p.probation
		}
		c := from.pop()
		uses := c.uses.Load()
		switch {
		case c.place == removed:
			p.dead--
		case s.tables[c.partition].mode != Cached:
			c.place = unqueued
		case s.pinned(c.key()):
			pinned = append(pinned, c)
		case uses > 0:
			c.uses.Store(uses - 1)
			p.main.push(c)
		default:
			if onProbation {
				p.remember(c.key())
			}
			c.place = unqueued
			s.remove(c)
		}
	}
	for _, c := range pinned {
		p.probation.push(c)
	}
}
