package checkpoint

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// fewSteps is what a row may cost.
const fewSteps = 3 * minGapSteps

func number(n int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(n)) }

// firstRows returns the first rows of a scan of everything, and how many of Pebble's entries that took.
func (s *store) firstRows(snapshot kv.Version, limit int, reverse bool) (rows []kv.Row, steps uint64) {
	for scan := (kv.Scan{Reverse: reverse}); ; {
		scan.Limit = limit - len(rows)
		one := scanner{Scan: &scan, room: math.MaxInt}
		must(s.t, one.run(s.DB, snapshot))
		if rows, steps = append(rows, one.page.Rows...), steps+one.steps; len(rows) == limit || len(one.page.Reached) == 0 {
			return rows, steps
		}
		if reverse {
			scan.Range.End = one.page.Reached
		} else {
			scan.Range.Start = kv.Successor(one.page.Reached)
		}
	}
}

// sweepOnly collects, and leaves Pebble's tombstones where they are.
func (s *store) sweepOnly() {
	s.advance(forgetHistory)
	for first := firstRow; first != nil; {
		p, err := s.sweepPiece(context.Background(), first, false)
		must(s.t, err)
		first = p.next
	}
}

// obstacles each leave the keys 0 and n live, with about n dead rows between them.
var obstacles = map[string]func(s *store, n int){
	"deleted keys": func(s *store, n int) {
		s.put(numbered(n+1, kv.Write{Value: []byte("v")})...)
		s.put(numbered(n, kv.Write{Delete: true})[1:]...)
	},
	"old versions": func(s *store, n int) {
		s.advance(func(at *cluster.Position) {
			for range n / 2 {
				at.Version++
				s.Write(at.Version, []kv.Write{{Key: number(0)}, {Key: number(n)}})
			}
		})
	},
}

func TestAScanPaysForItsRows(t *testing.T) {
	const n = 5000
	for name, obstruct := range obstacles {
		for _, state := range []string{"in the history", "collected", "collected from a table"} {
			for _, reverse := range []bool{false, true} {
				t.Run(fmt.Sprint(name, " ", state, "/reverse ", reverse), func(t *testing.T) {
					s := testStore(t)
					if obstruct(s, n); state == "collected from a table" {
						s.checkpoint()
					}
					if state != "in the history" {
						s.sweepOnly()
					}
					s.firstRows(s.Position().Version, 3, reverse) // which finds what is in the way
					for range 3 {
						s.put(kv.Write{Key: number(0)}, kv.Write{Key: number(n)})
						if rows, steps := s.firstRows(s.Position().Version, 3, reverse); len(rows) != 2 || steps > fewSteps {
							t.Fatalf("%d rows took %d steps", len(rows), steps)
						}
					}
				})
			}
		}
	}
}

func TestAReadDoesNotPayForTheCollectedKeysAfterIt(t *testing.T) {
	s := testStore(t)
	obstacles["deleted keys"](s, 5000)
	s.sweepOnly()
	must(t, s.withCursor(2, kv.Range{}, func(c *cursor) error {
		item, err := c.read(appendPrefix(nil, number(1)))
		if steps := c.it.Stats().InternalStats.PointCount; item.Presence != kv.Absent || steps > fewSteps {
			t.Errorf("%+v took %d steps", item, steps)
		}
		return err
	}))
}

func TestTheHeadOfAQueueStaysCheap(t *testing.T) {
	const jobs, lag = 3000, 20
	for _, backlog := range []int{0, 100} {
		for _, reverse := range []bool{false, true} {
			s := testStore(t)
			job := func(i int) []byte {
				if reverse {
					return number(jobs + backlog - i)
				}
				return number(i)
			}
			// The queue starts within one gap.
			s.put(numbered(100, kv.Write{Delete: true})...)
			s.firstRows(1, 1, reverse)
			for i := range backlog {
				s.put(kv.Write{Key: job(i)})
			}
			var total, lagging uint64
			for i := range jobs {
				s.put(kv.Write{Key: job(i + backlog)})
				rows, steps := s.firstRows(s.Position().Version, 1, reverse)
				if total += steps; len(rows) != 1 || !slices.Equal(rows[0].Key, job(i)) {
					t.Fatalf("job %d: the head is %s", i, brief(rows))
				}
				if at := s.Position(); at.Version > at.Horizon+lag {
					_, steps = s.firstRows(at.Version-lag, 1, reverse)
					lagging += steps
				}
				s.put(kv.Write{Key: job(i), Delete: true})
				s.firstRows(s.Position().Version, 1, reverse) // of an empty queue, without a backlog
				if i == jobs/2 {
					s.sweepOnly()
				}
			}
			if max(total, lagging) > jobs*fewSteps || len(s.gaps.list) > backlog+2*maxChain {
				t.Errorf("backlog %d, reverse %t: a job took %d steps, and %d at an older snapshot; there are %d gaps",
					backlog, reverse, total/jobs, lagging/jobs, len(s.gaps.list))
			}
		}
	}
}

func TestALoadIntoAGapTakesBoundedMemoryAndKeepsTheRest(t *testing.T) {
	const loaded, dead = 2 * maxGapBytes / gapCostBytes, 5000
	s := testStore(t)
	s.put(numbered(loaded+dead, kv.Write{Delete: true})[loaded:]...)
	s.firstRows(1, 1, false)
	s.put(numbered(loaded, kv.Write{})...)
	total := 0
	for _, g := range s.gaps.list {
		total += g.bytes()
	}
	if total > maxGapBytes {
		t.Errorf("the gaps take %d bytes", total)
	}
	if rows, steps := s.firstRows(2, 1, true); len(rows) != 1 || steps > fewSteps {
		t.Errorf("%d rows took %d steps", len(rows), steps)
	}
	if rows, _ := s.firstRows(2, math.MaxInt, false); len(rows) != loaded {
		t.Errorf("%d of %d rows were found", len(rows), loaded)
	}
}

// Scans that overlap commits, sweeps and each other must not teach each other anything false.
func TestGapsHideNoLiveKey(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const keys, versions = 64, 100
		s := newStore(t)
		defer s.close()
		s.gaps.minSteps = 0
		seed := rapid.Uint64().Draw(t, "seed")
		rng := rand.New(rand.NewPCG(seed, 0))
		// Each version has one live key.
		live := []int{0, 0}
		for len(live) <= versions {
			live = append(live, (live[len(live)-1]+1+rng.IntN(keys-1))%keys)
		}
		s.put(kv.Write{Key: number(0)})

		ctx, cancel := context.WithCancel(t.Context())
		var scans sync.WaitGroup
		defer scans.Wait()
		defer cancel()
		scanned := make(chan struct{})
		for i := range 3 {
			scans.Go(func() {
				for rng := rand.New(rand.NewPCG(seed, uint64(i+1))); ctx.Err() == nil; {
					at := s.Position()
					snapshot := max(at.Version-kv.Version(i*rng.IntN(int(at.Version-at.Horizon)+1)/2), 1)
					page, err := s.Scan(snapshot, &kv.Scan{Limit: keys, Reverse: rng.IntN(2) == 0}, math.MaxInt)
					if !errors.Is(err, kv.ErrTooOld) && (err != nil || len(page.Rows) != 1 || !slices.Equal(page.Rows[0].Key, number(live[snapshot]))) {
						t.Errorf("at %d, where %d is live: %s, %v", snapshot, live[snapshot], brief(page.Rows), err)
					}
					select {
					case scanned <- struct{}{}:
					case <-ctx.Done():
					}
				}
			})
		}
		for version := 2; version <= versions; version++ {
			s.put(kv.Write{Key: number(live[version-1]), Delete: true}, kv.Write{Key: number(live[version])})
			if <-scanned; rng.IntN(20) == 0 {
				s.sweepOnly()
			}
		}
	})
}

func TestAPutDuringAScanCutsWhatItFinds(t *testing.T) {
	s := testStore(t)
	survey := s.gaps.begin()
	s.put(kv.Write{Key: []byte("k")})
	s.gaps.learn(survey, []*gap{{span: span{firstRow, endOfRows}}}, 0)
	s.gaps.end(survey)
	if rows, _ := s.firstRows(1, 1, false); len(rows) != 1 {
		t.Error("the key is hidden")
	}
}

func TestAGapOfCollectedKeysIsNotForOlderScans(t *testing.T) {
	s := testStore(t)
	obstacles["deleted keys"](s, 100)
	s.sweepOnly()
	s.firstRows(2, 2, false)
	inside := span{appendPrefix(nil, number(1)), appendPrefix(nil, number(2))}
	for snapshot, want := range map[kv.Version]bool{1: false, 2: true} {
		if _, leap := s.gaps.next(inside, false, snapshot); leap != want {
			t.Errorf("a scan at %d may leap: %t", snapshot, leap)
		}
	}
}

func TestAnInstallationEndsTheGaps(t *testing.T) {
	s, other := testStore(t), testStore(t)
	obstacles["deleted keys"](s, 100)
	s.firstRows(2, 2, false)
	for range 3 {
		other.put(numbered(100, kv.Write{})...)
	}
	must(t, s.install(other.export()))
	if rows, _ := s.firstRows(3, 100, false); len(rows) != 100 {
		t.Errorf("%d of 100 rows were found", len(rows))
	}
}
