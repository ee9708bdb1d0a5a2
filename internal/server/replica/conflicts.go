package replica

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

const (
	talliedKeys   = 256
	reportedKeys  = 10
	tallyHalfLife = 15 * time.Second
)

// Conflict is a key and about how many transactions it has lately aborted.
type Conflict struct {
	Key   string
	Count int
}

// tally counts conflicts by key hash, for operators and lanes; it is not replicated state. A
// count halves with age and whenever the table is full, so frequent keys stay.
type tally struct {
	counts map[uint64]int
	halved kv.Time
}

func (t *tally) add(hash uint64, now kv.Time) {
	if t.counts == nil {
		t.counts = map[uint64]int{}
	}
	t.age(now)
	for len(t.counts) >= talliedKeys && t.counts[hash] == 0 {
		t.halve()
	}
	t.counts[hash]++
}

func (t *tally) age(now kv.Time) {
	for ; len(t.counts) > 0 && t.halved.Add(tallyHalfLife) < now; t.halved = t.halved.Add(tallyHalfLife) {
		t.halve()
	}
	if len(t.counts) == 0 {
		t.halved = now
	}
}

func (t *tally) halve() {
	for hash := range t.counts {
		if t.counts[hash] /= 2; t.counts[hash] == 0 {
			delete(t.counts, hash)
		}
	}
}

// Conflicts returns the keys that have lately aborted the most transactions, the
// worst first. One that has not been written within the history is left out.
func (r *Replica) Conflicts() (worst []Conflict) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conflicts.age(r.position.Time)
	counts := r.conflicts.counts
	for _, hash := range slices.SortedFunc(maps.Keys(counts), func(a, b uint64) int { return cmp.Or(counts[b]-counts[a], cmp.Compare(a, b)) }) {
		if key, found := r.certifier.KeyOf(hash); found {
			worst = append(worst, Conflict{string(key), counts[hash]})
		}
		if len(worst) == reportedKeys {
			break
		}
	}
	return worst
}

// Contended reports whether a key has lately aborted several transactions.
func (r *Replica) Contended(key []byte) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conflicts.age(r.position.Time)
	return r.conflicts.counts[kv.Hash(key)] > 1
}
