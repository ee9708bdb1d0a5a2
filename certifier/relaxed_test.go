package certifier

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
)

type write struct {
	key  string
	time kv.Time
}

// writes is the log: version v is at index v-1.
type writes []write

// around returns the write that a read at a version saw, and the later ones of that key.
func (l writes) around(key string, at kv.Version) (saw kv.Version, later []kv.Version) {
	for i, w := range l {
		if v := kv.Version(i + 1); w.key == key && v <= at {
			saw = v
		} else if w.key == key {
			later = append(later, v)
		}
	}
	return saw, later
}

func (l writes) between(a, b kv.Version) time.Duration {
	return time.Duration(l[b-1].time - l[a-1].time)
}

// TestRelaxedReadsAgainstTheirDefinitions also reloads the window, which must not matter.
func TestRelaxedReadsAgainstTheirDefinitions(t *testing.T) {
	keys := rapid.SampledFrom([]string{"a", "b", "c"})
	rapid.Check(t, func(t *rapid.T) {
		const maxAge = 64
		c, l, now := New(maxAge, 1<<20, 0), writes{}, kv.Time(0)
		for id := range uint64(80) {
			now += kv.Time(rapid.IntRange(0, 3).Draw(t, "wait"))
			txn := readAndWrite(id, c.Version(), keys.Draw(t, "written"))
			kind, bound := kv.BoundKind(rapid.IntRange(0, 2).Draw(t, "kind")), time.Duration(rapid.IntRange(0, 12).Draw(t, "bound"))
			want, saws, replaced := true, []kv.Version{}, []kv.Version{}
			for range rapid.IntRange(0, 3).Draw(t, "reads") {
				key := keys.Draw(t, "read")
				at := c.Version() - kv.Version(rapid.IntRange(0, len(l)).Draw(t, "age"))
				saw, later := l.around(key, at)
				txn.Relaxed = append(txn.Relaxed, kv.RelaxedRead{Hash: kv.HashString(key), From: saw, Until: at, Kind: kind, Bound: bound})
				switch saws = append(saws, saw); {
				case at < c.Floor():
					want = false
				case len(later) == 0:
				case kind == kv.BoundAge:
					want = want && time.Duration(now-l[later[0]-1].time) < bound
				case kind == kv.BoundSpan:
					want = want && saw > c.Floor() && l.between(saw, later[len(later)-1]) < bound
				default:
					replaced = append(replaced, later[0])
				}
			}
			for _, first := range replaced {
				want = want && (slices.Max(saws) < first || l.between(first, slices.Max(saws)) < bound)
			}
			if got := c.Certify(txn, now); got.TookEffect() != want {
				t.Fatalf("%+v at %d got %+v, after %v", txn.Relaxed, now, got, l)
			}
			if c.Expire(now); want {
				l = append(l, write{string(txn.Writes[0].Key), now})
			}
			if rapid.IntRange(0, 9).Draw(t, "reload") == 9 {
				c = (&model{maxAge: maxAge, maxBytes: 1 << 20}).load(t, c.Floor(), c.Chunks(c.Floor()))
			}
		}
	})
}
