package nearcache

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/maypok86/otter/v2"
	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var keys = []string{"a", "ab", "a\xff", "b", "c"}

// subjects are what the model caches, with what each reads.
var subjects = map[ID]kv.ReadSet{
	{Key: "a"}:              {Hashes: []uint64{kv.HashString("a")}},
	{Key: "b"}:              {Hashes: []uint64{kv.HashString("b")}},
	{"sum", "a, c"}:         {Hashes: slices.Sorted(slices.Values([]uint64{kv.HashString("a"), kv.HashString("c")}))},
	{"scan", "prefix a"}:    {Ranges: []kv.Range{{Start: []byte("a"), End: []byte("b")}}},
	{"scan", "from ab"}:     {Ranges: []kv.Range{{Start: []byte("ab")}}},
	{"scan", "a\xff to b"}:  {Ranges: []kv.Range{{Start: []byte("a\xff"), End: []byte("b")}}},
	{"scan", "a\xff to bb"}: {Ranges: []kv.Range{{Start: []byte("a\xff"), End: []byte("bb")}}},
}

// log has the key that each version after 0 wrote.
type log []string

// truth returns the versions around one at which a subject is unchanged. Its value
// names the first of them.
func (l log) truth(id ID, at kv.Version) (value []byte, holds kv.Interval) {
	reads := subjects[id]
	for holds.From = at; holds.From > 0 && !reads.Includes([]byte(l[holds.From-1])); {
		holds.From--
	}
	for holds.Until = at; int(holds.Until) < len(l) && !reads.Includes([]byte(l[holds.Until])); {
		holds.Until++
	}
	return fmt.Append(nil, holds.From), holds
}

func (l log) batch(after, through kv.Version) *wire.Changes {
	b := &wire.Changes{After: after, Through: through}
	for v := after + 1; v <= through; v++ {
		b.Written = append(b.Written, wire.Change{Version: v, Key: []byte(l[v-1])})
	}
	return b
}

// TestAgainstTheLog lets replies and changes arrive in any order, with gaps, and wants
// every interval that the cache gives to be true.
func TestAgainstTheLog(t *testing.T) {
	ids := slices.SortedFunc(maps.Keys(subjects), func(a, b ID) int { return cmp.Compare(a.Key, b.Key) })
	rapid.Check(t, func(t *rapid.T) {
		var l log
		c := New(1<<20, nil, 0)
		c.recent.limitBytes = rapid.SampledFrom([]int{0, 200, 1 << 20}).Draw(t, "recent")
		version := func(from kv.Version) kv.Version {
			return kv.Version(rapid.IntRange(int(from), len(l)).Draw(t, "version"))
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) { l = append(l, rapid.SliceOfN(rapid.SampledFrom(keys), 1, 3).Draw(t, "keys")...) },
			"hear": func(t *rapid.T) {
				if err := c.Apply(l.batch(c.Through(), version(c.Through()))); err != nil {
					t.Fatal(err)
				}
			},
			"hear out of turn": func(t *rapid.T) {
				before, after := c.Through(), version(0)
				if err := c.Apply(l.batch(after, version(after))); after != before && (!errors.Is(err, ErrGap) || c.Through() != before) {
					t.Fatalf("at %d, a batch after %d gave %v", before, after, err)
				}
			},
			"skip": func(*rapid.T) { c.Skip(version(c.Through())) },
			"add": func(t *rapid.T) {
				id, at := rapid.SampledFrom(ids).Draw(t, "subject"), version(0)
				value, holds := l.truth(id, at)
				e := &Entry{Value: value, Covered: true}
				if id.Function != "" {
					e.Reads = new(subjects[id])
				}
				if c.Add(id, e, kv.Interval{From: holds.From, Until: min(holds.Until, version(at))}) {
					t.Fatalf("%v at %d contradicts what is cached", id, at)
				}
			},
			"": func(t *rapid.T) {
				for _, id := range ids {
					for at := range kv.Version(len(l) + 1) {
						e, got := c.Find(id, kv.Interval{From: at, Until: at})
						if value, holds := l.truth(id, at); e != nil && (string(e.Value) != string(value) || got.Intersect(holds) != got) {
							t.Fatalf("%v at %d is %s over %v; the log has %s over %v", id, at, e.Value, got, value, holds)
						}
					}
				}
			},
		})
	})
}

func TestAnEntryGrowsUntilItIsWritten(t *testing.T) {
	l, c, id := log{"b", "b", "a", "b"}, New(1<<20, nil, 0), ID{Key: "a"}
	c.Add(id, &Entry{Covered: true}, kv.Interval{})
	for _, step := range [][2]kv.Version{{2, 2}, {4, 2}} {
		err := c.Apply(l.batch(c.Through(), step[0]))
		if _, holds := c.Find(id, kv.Always); err != nil || holds.Until != step[1] {
			t.Fatalf("through %d it holds over %v (%v)", step[0], holds, err)
		}
	}
}

// A reader may have an entry in hand while it is evicted, and its key written.
func TestAnEvictedEntryDoesNotGrow(t *testing.T) {
	c, id, e := New(1<<20, nil, 0), ID{Key: "a"}, &Entry{Covered: true}
	c.Add(id, e, kv.Interval{})
	c.entries.Invalidate(id)
	err := c.Apply(log{"a", "b"}.batch(0, 2))
	c.forget(otter.DeletionEvent[ID, versions]{Key: id, Value: versions{e}, Cause: otter.CauseOverflow})
	if holds := e.interval(0); err != nil || holds.Until != 0 {
		t.Fatalf("it holds over %v (%v)", holds, err)
	}
}

func TestProofs(t *testing.T) {
	var p Proofs
	at := func(second int) time.Time { return time.Unix(int64(second), 0) }
	for second := 1; second <= 9; second += 2 {
		p.Add(at(second), kv.Version(10*second), 5*time.Second)
	}
	for second, want := range map[int]kv.Version{0: 50, 5: 70, 8: 90, 9: 0} {
		if got, known := p.Oldest(at(second)); got != want || known != (want != 0) {
			t.Errorf("as of %d: version %d, %t; want %d", second, got, known, want)
		}
	}
}
