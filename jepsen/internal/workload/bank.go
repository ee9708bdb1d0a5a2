package workload

import (
	"context"
	"slices"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

const (
	accounts = 8
	// opening is every account's first balance. A key holds the difference from
	// it, so accounts are deleted and created again all the time.
	opening = 10
)

// bankOp is a transfer, or an audit of all accounts at one snapshot.
type bankOp struct {
	span
	Transfer bool    `json:"transfer,omitempty"`
	From     int64   `json:"from,omitempty"`
	To       int64   `json:"to,omitempty"`
	Amount   int64   `json:"amount,omitempty"`
	Balances []int64 `json:"balances,omitempty"`
	Final    bool    `json:"final,omitempty"`
}

func (op bankOp) String() string { return op.describe("read the balances %v", op.Balances) }

type bank struct {
	journal[bankOp]
	prefix string
	read   func(c *Client, tx *client.Tx, keys []string) ([][]int64, error)
	// stale lets some audits choose any snapshot of the last second.
	stale bool
}

func newBank(time.Time) Workload {
	return &bank{prefix: "bank/", read: func(_ *Client, tx *client.Tx, keys []string) ([][]int64, error) { return getLists(tx, keys) }}
}

func (b *bank) Step(ctx context.Context, c *Client) {
	if c.Reader || c.oneIn(2) {
		b.audit(ctx, c)
	} else {
		b.transfer(ctx, c)
	}
}

func (b *bank) transfer(ctx context.Context, c *Client) {
	op := bankOp{Transfer: true, From: c.Rand.Int64N(accounts)}
	op.To = (op.From + 1 + c.Rand.Int64N(accounts-1)) % accounts
	from, to := keyName(b.prefix, op.From), keyName(b.prefix, op.To)
	wanted := 1 + c.Rand.Int64N(opening/2)
	op.span = c.attempt(Update, func() error {
		return c.DB.Update(ctx, func(tx *client.Tx) error {
			held, err := b.read(c, tx, []string{from, to})
			if err != nil {
				return err
			}
			op.Amount = min(wanted, opening+number(held[0]))
			if err := putNumber(tx, from, number(held[0])-op.Amount); err != nil {
				return err
			}
			return putNumber(tx, to, number(held[1])+op.Amount)
		})
	})
	b.add(op)
}

func (b *bank) audit(ctx context.Context, c *Client) {
	var op bankOp
	keysPerRead := []int{1, 3, accounts}[c.Rand.IntN(3)]
	var opts []client.TxOption
	if b.stale && c.oneIn(2) {
		opts = append(opts, client.MaxStale(time.Second), client.NoSession())
	}
	op.span = c.attempt(Read, func() error {
		return c.DB.View(ctx, func(tx *client.Tx) error {
			for keys := range slices.Chunk(keyRange(b.prefix, 0, accounts), keysPerRead) {
				held, err := b.read(c, tx, keys)
				if err != nil {
					return err
				}
				op.Balances = append(op.Balances, balances(held)...)
				c.dawdle(ctx)
			}
			return nil
		}, opts...)
	})
	b.add(op)
}

func balances(held [][]int64) (all []int64) {
	for _, list := range held {
		all = append(all, opening+number(list))
	}
	return all
}

func (b *bank) Finish(ctx context.Context, c *Client) error {
	return c.readAll(ctx, b.prefix, accounts, func(s span, _ int64, held [][]int64) {
		b.add(bankOp{span: s, Balances: balances(held), Final: true})
	})
}

// Check wants every audit to find the whole total and no overdraft, and each
// final balance to be what the transfers can have made it.
func (b *bank) Check() (check verdict.Check) {
	var seen coverage
	var least, most [accounts]int64
	for _, op := range b.ops {
		seen.count(op.span, op.Transfer, op.Final)
		if op.Transfer && !op.failed() {
			least[op.From] -= op.Amount
			most[op.To] += op.Amount
			if op.ok() {
				most[op.From] -= op.Amount
				least[op.To] += op.Amount
			}
		}
	}
	for _, op := range b.ops {
		if op.Transfer || !op.ok() {
			continue
		}
		var total int64
		for account, balance := range op.Balances {
			total += balance
			if balance < 0 {
				check.Anomaly("overdraft", op.Ended, "account %d is overdrawn\n%v", account, op)
			}
			if low, high := opening+least[account], opening+most[account]; op.Final && (balance < low || balance > high) {
				check.Anomaly("wrong-balance", op.Ended, "the transfers leave account %d with %d to %d\n%v", account, low, high, op)
			}
		}
		if total != accounts*opening {
			check.Anomaly("wrong-total", op.Ended, "the total is %d, not %d\n%v", total, accounts*opening, op)
		}
	}
	seen.conclude(&check)
	return check
}
