package client_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const (
	accounts = 48
	opening  = 100
)

func account(i int) string { return fmt.Sprintf("account/%02d", i) }

func number(tx *client.Tx, key string) (int, error) {
	value, err := tx.Get(key)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

func openAccounts(tx *client.Tx) (err error) {
	for i := 0; i < accounts && err == nil; i++ {
		err = tx.Put(account(i), []byte(strconv.Itoa(opening)))
	}
	return err
}

func transfer(rng *rand.Rand) func(*client.Tx) error {
	from, distance, wish := rng.IntN(accounts), 1+rng.IntN(accounts-1), 1+rng.IntN(opening)
	return func(tx *client.Tx) error {
		balance, err := number(tx, account(from))
		amount := int64(min(balance, wish))
		return errors.Join(err, fails(tx.Increment(account(from), -amount)), fails(tx.Increment(account((from+distance)%accounts), amount)))
	}
}

// audit reads the accounts one at a time, so that transfers commit in between.
func audit(tx *client.Tx) error {
	sum := 0
	for i := range accounts {
		balance, err := number(tx, account(i))
		if err != nil || balance < 0 {
			return errors.Join(err, fmt.Errorf("%s holds %d at version %d", account(i), balance, tx.Version()))
		}
		sum += balance
	}
	return unless(sum == accounts*opening, "the accounts hold %d at version %d", sum, tx.Version())
}

func startTransfers(t *testing.T, dbs []*client.DB) *load {
	ctx, seeds := within(t), seeded(t)
	rngs := make([]*rand.Rand, len(dbs))
	for i := range rngs {
		rngs[i] = rand.New(rand.NewPCG(seeds.Uint64(), 0))
	}
	return startLoad(t, len(dbs), func(i int) error { return dbs[i].Update(ctx, transfer(rngs[i])) })
}

func TestEverySumIsRightDuringTransfers(t *testing.T) {
	t.Parallel()
	c, ctx := testcluster.Start(t, local.Config{Cores: 3, Vnodes: 3}), within(t)
	founder := c.Dial()
	must(t, founder.Update(ctx, openAccounts))
	opened := client.After(founder.Token())
	dbs := make([]*client.DB, 32)
	for i := range dbs {
		dbs[i] = c.Dial(fmt.Sprintf("vnode%d", 1+i%3))
		must(t, dbs[i].View(ctx, audit, opened))
	}
	transfers := startTransfers(t, dbs)
	startAudits := func(node string) *load {
		db := c.Dial(node)
		return startLoad(t, 1, func(int) error { return db.View(ctx, audit, opened) })
	}
	audits := []*load{startAudits("vnode1"), startAudits("vnode2"), startAudits("vnode3")}
	transfers.advance(t, 200)

	cache, err := c.Add(ctx, cluster.RoleCache)
	must(t, err)
	audits = append(audits, startAudits(cache))
	transfers.advance(t, 300)
	for _, a := range audits {
		a.advance(t, 3)
		must(t, a.stop())
	}
	must(t, transfers.stop())

	nodes := statuses(t, c.Cluster)
	if got := nodes[cache]; got.Hits == 0 || got.RemoteReads+got.CoreReads == 0 {
		t.Errorf("the cache has not both fetched keys and served them from memory: %+v", got)
	}
	if nodes["vnode1"].Aborts+nodes["vnode2"].Aborts+nodes["vnode3"].Aborts == 0 {
		t.Error("no two transfers ever met")
	}
	must(t, founder.View(ctx, audit, client.Strict()))
	c.Verify()
}

func TestLoneCoreIsAStore(t *testing.T) {
	t.Parallel()
	c, ctx := testcluster.Start(t, local.Config{Cores: 1}), within(t)
	db := c.Dial()
	must(t, db.Update(ctx, openAccounts))
	transfers := startTransfers(t, []*client.DB{db, db, db, db})
	audits := startLoad(t, 1, func(int) error { return db.View(ctx, audit) })
	transfers.advance(t, 50)
	put(t, db, "note", "kept")

	must(t, c.Kill("core1"))
	must(t, c.Start(ctx, "core1"))
	transfers.advance(t, 50)
	audits.advance(t, 2)
	must(t, errors.Join(transfers.stop(), audits.stop()))
	wantStored(t, db, "note", "kept")
}

func TestOverlappingTransactions(t *testing.T) {
	t.Parallel()
	type access struct{ reads, writes string } // a letter is a key; z does not exist
	for name, test := range map[string]struct {
		first, second access
		want          error
	}{
		"lost update":            {access{"x", "x"}, access{"x", "x"}, client.ErrConflict},
		"write skew":             {access{"xy", "x"}, access{"xy", "y"}, client.ErrConflict},
		"both insert one key":    {access{"z", "z"}, access{"z", "z"}, client.ErrConflict},
		"absence was relied on":  {access{"", "z"}, access{"z", "y"}, client.ErrConflict},
		"disjoint":               {access{"x", "x"}, access{"y", "y"}, nil},
		"shared read":            {access{"zx", "x"}, access{"zy", "y"}, nil},
		"blind writes":           {access{"", "x"}, access{"y", "x"}, nil},
		"first read what second": {access{"y", "x"}, access{"y", "y"}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			c, p := shared(t)
			one, other := pin(t, c.Addr("vnode1")), pin(t, c.Addr("vnode2"))
			put(t, one, p+"x", "old")
			put(t, one, p+"y", "old")
			prepare := func(db *client.DB, a access, value string) *client.Tx {
				tx := begin(t, db, client.Strict())
				for _, key := range a.reads {
					must(t, fails(tx.GetMany([]string{p + string(key)})))
				}
				must(t, errors.Join(tx.Put(p+a.writes, []byte(value)), tx.Put(p+value, nil)))
				return tx
			}
			first, second := prepare(one, test.first, "first"), prepare(other, test.second, "second")
			must(t, first.Commit())
			if err := second.Commit(); !errors.Is(err, test.want) {
				t.Fatalf("the second commit: %v; want %v", err, test.want)
			}
			if test.want == nil {
				wantStored(t, one, p+test.second.writes, "second")
			} else {
				wantStored(t, one, p+test.first.writes, "first")
				wantStored(t, one, p+"second", missing)
			}
		})
	}
}

// Each client is alone on its key, and moves between the vnodes as it goes.
func TestRepeatedAndDisjointIncrementsNeverAbort(t *testing.T) {
	t.Parallel()
	const clients, rounds = 8, 50
	c, p := shared(t)
	ctx := within(t)
	var dbs [clients]*client.DB
	for i := range dbs {
		dbs[i] = dial(t, c.Addrs())
	}
	must(t, together(clients, func(i int) error {
		for round := range int64(rounds) {
			tx, err := dbs[i].Begin(ctx)
			if err != nil {
				return err
			}
			sum, err := tx.Increment(p+account(i), 1)
			if err = errors.Join(err, tx.Commit(), unless(sum == round+1, "round %d counted %d", round+1, sum)); err != nil {
				return err
			}
		}
		return nil
	}))
}
