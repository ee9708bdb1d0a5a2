package nearcache

import (
	"sort"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Proofs knows, by this process's monotonic clock alone, which versions are fresh
// enough. A stream cannot tell that, since nothing bounds its delay; only an answer
// to a question whose time is known can. Add is for one goroutine at a time.
type Proofs struct {
	list atomic.Pointer[[]proof] // oldest first; only ever appended to
}

type proof struct {
	asOf    time.Time
	version kv.Version
}

// Add notes that version includes every commit acknowledged before asOf, which is
// later than the last, and forgets what is more than keep older.
func (p *Proofs) Add(asOf time.Time, version kv.Version, keep time.Duration) {
	list := append(p.since(asOf.Add(-keep)), proof{asOf, version})
	p.list.Store(&list)
}

// Oldest returns a version, as old as is known, that includes every commit
// acknowledged before t.
func (p *Proofs) Oldest(t time.Time) (version kv.Version, known bool) {
	if list := p.since(t); len(list) > 0 {
		return list[0].version, true
	}
	return 0, false
}

func (p *Proofs) since(t time.Time) []proof {
	list := p.list.Load()
	if list == nil {
		return nil
	}
	return (*list)[sort.Search(len(*list), func(i int) bool { return (*list)[i].asOf.After(t) }):]
}
