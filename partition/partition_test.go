package partition

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

func TestHashPlacementIsFixed(t *testing.T) {
	// The hashes are 0xe6c632b61e964e1f and 0x78af5f94892f3950.
	for _, c := range []struct {
		key         string
		count, want int
	}{{"a", 256, 0x1f}, {"abc", 256, 0x50}, {"a", 1000, 0xe6c632b61e964e1f % 1000}, {"abc", 1, 0}} {
		if got := NewScheme(&cluster.Settings{Partitions: c.count}).Of([]byte(c.key)); got != c.want {
			t.Errorf("%q is in partition %d of %d, want %d", c.key, got, c.count, c.want)
		}
	}
}

func TestHashPlacementSpreadsSimilarKeys(t *testing.T) {
	const each = 1000
	scheme := NewScheme(new(cluster.DefaultSettings()))
	counts := make([]int, scheme.Count())
	for i := range each * scheme.Count() {
		counts[scheme.Of(fmt.Appendf(nil, "user:%d", i))]++
	}
	if least, most := slices.Min(counts), slices.Max(counts); least < each*85/100 || most > each*115/100 {
		t.Errorf("partitions hold from %d to %d keys, around %d", least, most, each)
	}
}

func TestASplitIsTheFirstKeyOfItsPartition(t *testing.T) {
	scheme := NewScheme(&cluster.Settings{Partitions: 4, Splits: []string{"g", "g\x00", "\xff"}})
	for key, want := range map[string]int{"\x00": 0, "f\xff": 0, "g": 1, "g\x00": 2, "ga": 2, "\xfe\xff": 2, "\xff": 3, "\xff\xff": 3} {
		if got := scheme.Of([]byte(key)); got != want {
			t.Errorf("%q is in partition %d, want %d", key, got, want)
		}
	}
}

func tally(owners []string) map[string]int {
	held := map[string]int{}
	for _, owner := range owners {
		held[owner]++
	}
	return held
}

func moves(from, to []string) (n int) {
	for p := range from {
		if from[p] != to[p] {
			n++
		}
	}
	return n
}

// fewestMoves tries every choice of the vnodes that get one partition more.
func fewestMoves(current, vnodes []string) int {
	held, fewest := tally(current), len(current)
	for extra := range uint(1) << len(vnodes) {
		if bits.OnesCount(extra) != len(current)%len(vnodes) {
			continue
		}
		moved := len(current)
		for i, name := range vnodes {
			moved -= min(held[name], len(current)/len(vnodes)+int(extra>>i&1))
		}
		fewest = min(fewest, moved)
	}
	return fewest
}

func TestRebalanceIsEvenAndMovesTheFewest(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e", "f", "g"}
	rapid.Check(t, func(t *rapid.T) {
		current := rapid.SliceOfN(rapid.SampledFrom(append(names, "")), 1, 64).Draw(t, "current")
		for range 8 {
			given := rapid.SliceOfN(rapid.SampledFrom(names), 1, 10).Draw(t, "vnodes")
			vnodes := slices.Sorted(maps.Keys(tally(given)))
			before := slices.Concat(current, given)
			next := Rebalance(current, given)
			if !slices.Equal(before, slices.Concat(current, given)) {
				t.Fatal("the arguments were changed")
			}
			held, placed := tally(next), 0
			for _, name := range vnodes {
				if over := held[name] - len(current)/len(vnodes); over != 0 && over != 1 {
					t.Fatalf("the spread %v is uneven", held)
				}
				placed += held[name]
			}
			if placed != len(current) || len(next) != len(current) {
				t.Fatalf("%q leaves partitions without a live owner", next)
			}
			if got, want := moves(current, next), fewestMoves(current, vnodes); got != want {
				t.Fatalf("%q moves %d partitions; %d would do", next, got, want)
			}
			if !slices.Equal(next, Rebalance(current, vnodes)) {
				t.Fatal("the order of the vnodes matters")
			}
			if again := Rebalance(next, given); !slices.Equal(again, next) {
				t.Fatalf("the even spread %q was changed to %q", next, again)
			}
			current = next
		}
	})
}

func TestRebalanceWithoutVnodes(t *testing.T) {
	if got := Rebalance([]string{"a", "b"}, nil); !slices.Equal(got, []string{"", ""}) {
		t.Errorf("got %q", got)
	}
}
