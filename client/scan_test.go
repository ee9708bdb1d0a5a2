package client_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func scanKeys(tx *client.Tx, keys client.Range, opts ...client.ScanOption) (found []string, err error) {
	for row, err := range tx.Scan(keys, opts...) {
		if err != nil {
			return found, err
		}
		found = append(found, row.Key)
	}
	return found, nil
}

// randomKey draws from so few bytes that keys are often prefixes of each other.
func randomKey(rng *rand.Rand, shortest, longest int) string {
	key := make([]byte, shortest+rng.IntN(longest-shortest+1))
	for i := range key {
		key[i] = "\x00\x01a\xfe\xff"[rng.IntN(5)]
	}
	return string(key)
}

// mutate makes n random writes to both a transaction and its model.
func mutate(t *testing.T, rng *rand.Rand, tx *client.Tx, model map[string]string, n int) {
	for range n {
		key, value := randomKey(rng, 1, 5), fmt.Sprint(rng.Uint32())
		switch choice := rng.IntN(200); {
		case choice < 60:
			delete(model, key)
			must(t, tx.Delete(key))
			continue
		case choice < 70:
			value = ""
		case choice == 70: // ends a page by its size
			value = strings.Repeat(value, 15*units.KiB)
		}
		model[key] = value
		must(t, tx.Put(key, []byte(value)))
	}
}

// query is a scan, and the loop over it.
type query struct {
	keys              client.Range
	holds             func(key string) bool
	reverse, keysOnly bool
	limit, stopAfter  int // negative for none
}

func randomQuery(rng *rand.Rand) query {
	q := query{reverse: rng.IntN(2) == 0, keysOnly: rng.IntN(4) == 0, limit: -1, stopAfter: -1}
	switch a, b := randomKey(rng, 0, 2), randomKey(rng, 0, 4); rng.IntN(5) {
	case 0:
		q.keys, q.holds = client.Key(a), func(key string) bool { return key == a }
	case 1, 2:
		q.keys, q.holds = client.Prefix(a), func(key string) bool { return strings.HasPrefix(key, a) }
	default:
		q.keys, q.holds = client.Range{Start: a, End: b}, func(key string) bool { return key >= a && (b == "" || key < b) }
	}
	counts := []int{1, 2, 63, 64, 65, 320, 1 + rng.IntN(100)}
	if rng.IntN(3) == 0 {
		q.limit = append(counts, 0)[rng.IntN(len(counts)+1)]
	}
	if rng.IntN(3) == 0 {
		q.stopAfter = counts[rng.IntN(len(counts))]
	}
	return q
}

// check runs the query against the model, and returns which keys it has relied on.
func (q query) check(t *testing.T, tx *client.Tx, model map[string]string) (relied func(key string) bool) {
	t.Helper()
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(key string) bool { return !q.holds(key) })
	var opts []client.ScanOption
	if q.reverse {
		opts = append(opts, client.Reverse())
		slices.Reverse(want)
	}
	if q.keysOnly {
		opts = append(opts, client.KeysOnly())
	}
	if q.limit >= 0 {
		opts = append(opts, client.Limit(q.limit))
	}
	finished := true
	for _, n := range []int{q.limit, q.stopAfter} {
		if n >= 0 && n <= len(want) {
			want, finished = want[:n], false
		}
	}

	var got []string
	for row, err := range tx.Scan(q.keys, opts...) {
		must(t, err)
		if (row.Value == nil) != q.keysOnly || !q.keysOnly && string(row.Value) != model[row.Key] {
			t.Fatalf("%#v: %q holds %.20q; want %.20q", q, row.Key, row.Value, model[row.Key])
		}
		if got = append(got, row.Key); len(got) == q.stopAfter {
			break
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%#v:\n got %q\nwant %q", q, got, want)
	}
	return func(key string) bool {
		if finished || len(got) == 0 {
			return finished && q.holds(key)
		}
		last := got[len(got)-1]
		return q.holds(key) && (key == last || key < last != q.reverse)
	}
}

// Each round scans among its own writes while another transaction commits, and must
// abort exactly if that one wrote a key that a scan got past.
func TestScansAgreeWithAModel(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	dbs, rng := []*client.DB{c.Dial("core1"), c.Dial("vnode1")}, seeded(t)
	stored := map[string]string{}
	tx := begin(t, dbs[0])
	mutate(t, rng, tx, stored, 1500)
	must(t, tx.Commit())

	outcomes := map[bool]int{}
	for round := 0; round < 150 || len(outcomes) < 2; round++ {
		tx, seen, own := begin(t, dbs[rng.IntN(2)], client.Strict()), maps.Clone(stored), rng.Uint64()
		wantIn(t, tx, "never written", missing)
		writes := 1 + rng.IntN(2)*rng.IntN(150)
		mutate(t, rand.New(rand.NewPCG(own, 0)), tx, seen, writes)

		q := randomQuery(rng)
		relied := []func(string) bool{q.check(t, tx, seen)}
		// A key at the very edge of what was read is the one most easily got wrong.
		intruder := randomKey(rng, 1, 5)
		if read := slices.DeleteFunc(slices.Sorted(maps.Keys(seen)), func(key string) bool { return !relied[0](key) }); len(read) > 0 {
			intruder = []string{intruder, read[0], read[0][:max(1, len(read[0])-1)], read[len(read)-1], read[len(read)-1] + "\x00"}[rng.IntN(5)]
		}
		stored[intruder] = "intruder"
		put(t, dbs[0], intruder, "intruder")
		for range rng.IntN(3) {
			relied = append(relied, randomQuery(rng).check(t, tx, seen))
		}

		conflict := slices.ContainsFunc(relied, func(on func(string) bool) bool { return on(intruder) })
		if err := tx.Commit(); err != nil && !errors.Is(err, client.ErrConflict) || conflict != (err != nil) {
			t.Fatalf("round %d, first scan %#v, write of %q: the commit gave %v; conflict due: %v", round, q, intruder, err, conflict)
		}
		if outcomes[conflict]++; !conflict {
			mutate(t, rand.New(rand.NewPCG(own, 0)), begin(t, dbs[0]), stored, writes)
		}
	}
	query{holds: func(string) bool { return true }, limit: -1, stopAfter: -1}.check(t, begin(t, dbs[1], client.Strict()), stored)
}

func TestOnlyOneInsertsUnderAnEmptyPrefix(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	var txs []*client.Tx
	for _, name := range c.Running() {
		tx := begin(t, pin(t, c.Addr(name)))
		if keys, err := scanKeys(tx, client.Prefix(p), client.Limit(1)); len(keys) > 0 || err != nil {
			t.Fatalf("the prefix holds %q (%v)", keys, err)
		}
		must(t, tx.Put(p+name, nil))
		txs = append(txs, tx)
	}
	errs := make([]error, len(txs))
	must(t, together(len(txs), func(i int) error {
		errs[i] = txs[i].Commit()
		return unless(errs[i] == nil || errors.Is(errs[i], client.ErrConflict), "a commit gave %v", errs[i])
	}))
	keys, err := scanKeys(begin(t, dial(t, c.Addrs()), client.Strict()), client.Prefix(p))
	if winner := slices.Index(errs, nil); err != nil || winner < 0 || !slices.Equal(keys, []string{p + c.Running()[winner]}) {
		t.Errorf("the commits gave %v, and the prefix holds %q (%v)", errs, keys, err)
	}
}

func TestLoopMayWriteAndCommit(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	keys := manyKeys(p, 100)
	must(t, db.Update(within(t), func(tx *client.Tx) error { return putAll(tx, keys) }))

	tx := begin(t, db)
	var met []string
	for row, err := range tx.Scan(client.Prefix(p)) {
		must(t, errors.Join(err, tx.Put(row.Key+"'", nil), tx.Delete(keys[99])))
		met = append(met, row.Key)
	}
	if !slices.Equal(met, keys) {
		t.Errorf("a loop that writes met %q", met)
	}
	wantError(t, fails(scanKeys(tx, client.Prefix(p), client.Limit(-1))), nil, "must not be negative")

	tx = begin(t, db)
	var outcomes []error
	for row, err := range tx.Scan(client.Prefix(p)) {
		if err == nil {
			put(t, db, row.Key, "changed")
			err = errors.Join(tx.Put(p, nil), tx.Commit())
		}
		outcomes = append(outcomes, err)
	}
	if len(outcomes) != 2 || !errors.Is(outcomes[0], client.ErrConflict) || !errors.Is(outcomes[1], client.ErrClosed) {
		t.Errorf("a commit within the loop, and the next step: %v", outcomes)
	}
}
