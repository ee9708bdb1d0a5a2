package client_test

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
)

var tcacheUpdates = flag.Int("tcache.updates", 400, "TestTCache: updates for each access pattern")

// The experiment of the T-Cache paper: keys in clusters, five to a transaction, five
// read-only transactions to an update, and a fifth of the invalidations lost.
const (
	tcacheKeys, tcacheWidth, tcacheReads, tcacheLoss = 2000, 5, 5, 5
	// plainTTL is the near cache's default bound.
	plainTTL = 5 * time.Second
)

// pickKeys chooses a cluster, and then each key from it or, with probability stray, from all.
func pickKeys(random *rand.Rand, stray float64) (picks []int) {
	first := random.IntN(tcacheKeys/tcacheWidth) * tcacheWidth
	for range tcacheWidth {
		if random.Float64() < stray {
			picks = append(picks, random.IntN(tcacheKeys))
		} else {
			picks = append(picks, first+random.IntN(tcacheWidth))
		}
	}
	return picks
}

// tally judges read-only transactions by the updates, which are numbered and each
// write their number.
type tally struct {
	updates              *[tcacheKeys][]int
	inconsistent, failed int
}

func (y *tally) judge(picks []int, read func(key int) (int, error)) {
	from, until := 0, math.MaxInt
	for _, key := range picks {
		n, err := read(key)
		if err != nil {
			y.failed++
			return
		}
		from = max(from, n)
		if next, _ := slices.BinarySearch(y.updates[key], n+1); next < len(y.updates[key]) {
			until = min(until, y.updates[key][next])
		}
	}
	if from >= until {
		y.inconsistent++
	}
}

func numberIn(value []byte, err error) (int, error) {
	if errors.Is(err, client.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

// plainCache reads through, and keeps a value until it is invalidated or its TTL is up.
type plainCache struct {
	values [tcacheKeys]int
	until  [tcacheKeys]time.Time
	hits   int
}

func (p *plainCache) get(key int, load func(int) (int, error)) (value int, err error) {
	if time.Now().Before(p.until[key]) {
		p.hits++
	} else if p.values[key], err = load(key); err == nil {
		p.until[key] = time.Now().Add(plainTTL)
	}
	return p.values[key], err
}

func TestTCache(t *testing.T) {
	for _, stray := range []float64{0, 0.1, 0.5, 1} {
		t.Run(fmt.Sprint(100*stray, "% stray"), func(t *testing.T) { runTCache(t, stray) })
	}
}

func runTCache(t *testing.T, stray float64) {
	r, random, ctx := startCached(t), seeded(t), t.Context()
	name := func(key int) string { return fmt.Sprint(r.prefix, key) }
	var batches atomic.Int64
	r.follow(func(f *frame) error {
		return map[bool]error{true: errLost}[isChanges(f) && batches.Add(1)%tcacheLoss == 0]
	})
	var plain plainCache
	var names []string
	for key := range tcacheKeys {
		names, plain.until[key] = append(names, name(key)), time.Now().Add(plainTTL)
	}
	must(t, fails(r.db.GetMany(ctx, names)))
	before, updates := r.db.CacheStats(), new([tcacheKeys][]int)
	ours, theirs := tally{updates: updates}, tally{updates: updates}

	for n := 1; n <= *tcacheUpdates; n++ {
		picks := pickKeys(random, stray)
		must(t, r.writer.Update(ctx, func(tx *client.Tx) (err error) {
			for _, key := range picks {
				err = errors.Join(err, tx.Put(name(key), strconv.AppendInt(nil, int64(n), 10)))
			}
			return err
		}))
		for _, key := range slices.Compact(slices.Sorted(slices.Values(picks))) {
			if updates[key] = append(updates[key], n); random.IntN(tcacheLoss) != 0 {
				plain.until[key] = time.Time{}
			}
		}
		for range tcacheReads {
			picks := pickKeys(random, stray)
			must(t, r.db.View(ctx, func(tx *client.Tx) error {
				ours.judge(picks, func(key int) (int, error) { return numberIn(tx.Get(name(key))) })
				return nil
			}))
			theirs.judge(picks, func(key int) (int, error) {
				return plain.get(key, func(key int) (int, error) { return numberIn(r.writer.Get(ctx, name(key))) })
			})
		}
	}
	after, txns := r.db.CacheStats(), *tcacheUpdates*tcacheReads
	t.Logf("of %d read-only transactions: near cache %d inconsistent, %d failed, %.1f%% hits, %d repairs; plain cache %d inconsistent, %.1f%% hits", txns,
		ours.inconsistent, ours.failed, 100*float64(after.Keys.Hits-before.Keys.Hits)/float64(txns*tcacheWidth), after.Repairs,
		theirs.inconsistent, 100*float64(plain.hits)/float64(txns*tcacheWidth))
	if ours.inconsistent > 0 || ours.failed > 0 || after.Repairs == 0 || after.Keys.Hits == before.Keys.Hits {
		t.Error("the near cache must be used, lose changes, and yet fail no transaction")
	}
	if theirs.inconsistent == 0 {
		t.Error("the plain cache shows no inconsistency, so the experiment shows nothing")
	}
}
