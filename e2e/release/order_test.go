//go:build release

package release

import (
	"flag"
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var seed = flag.Uint64("seed", 0, "replay the random order in which nodes were replaced")

// order yields each running node once. It may choose the next by what became of the last.
type order func(site) iter.Seq[string]

// leaderFirst takes the leader whenever it can, and the other cores before the vnodes.
func (s site) leaderFirst() iter.Seq[string] {
	return s.choosing(func(left []string) int { return max(0, slices.Index(left, s.leader())) })
}

// leaderLast takes the vnodes and then the followers, so that the leader leads them all.
func (s site) leaderLast() iter.Seq[string] {
	return s.choosing(func(left []string) int {
		last := len(left) - 1
		if left[last] == s.leader() {
			return max(0, last-1)
		}
		return last
	})
}

func (s site) shuffled() iter.Seq[string] {
	chosen := *seed
	if chosen == 0 {
		chosen = rand.Uint64()
	}
	s.t.Logf("replay the order with -seed %d", chosen)
	random := rand.New(rand.NewPCG(chosen, 0))
	return s.choosing(func(left []string) int { return random.IntN(len(left)) })
}

// choosing yields the running nodes, each time the one at an index of those that are
// left, which are oldest first.
func (s site) choosing(next func(left []string) int) iter.Seq[string] {
	return func(yield func(string) bool) {
		for left := s.names(); len(left) > 0; {
			at := next(left)
			if !yield(left[at]) {
				return
			}
			left = slices.Delete(left, at, at+1)
		}
	}
}

func (s site) leader() string {
	s.t.Helper()
	name, err := s.Leader(testcluster.Context(s.t))
	must(s.t, err)
	return name
}
