package core_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const (
	accounts = 4
	// An account's rows are a ring, so that the data stays small.
	rowsPerAccount = 32
)

func countKey(account int) string { return fmt.Sprint("count/", account) }

func rowKey(account int, n int64) string { return fmt.Sprint("row/", account, "/", n%rowsPerAccount) }

// rowValue is of a size for a table or for a blob file.
func rowValue(account int, n int64) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "%d:%07d ", account, n), 1+int(n*37%200))
}

// ledger is a load that shows a lost or repeated commit. Each account has one
// writer, whose nth commit takes its count to n and writes its nth row.
type ledger struct {
	t       *testing.T
	acked   [accounts]atomic.Int64
	stopped atomic.Bool
	posting sync.RWMutex
	writers sync.WaitGroup
}

// startLedger writes until it is stopped. Any error fails the test.
func startLedger(t *testing.T, db *client.DB) *ledger {
	l := &ledger{t: t}
	for account := range accounts {
		l.writers.Go(func() {
			for !l.stopped.Load() && !t.Failed() {
				if err := l.post(t.Context(), db, account); err != nil && t.Context().Err() == nil {
					t.Errorf("account %d: %v", account, err)
				}
				time.Sleep(time.Millisecond) // leaves the processors to the cluster
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *ledger) post(ctx context.Context, db *client.DB, account int) error {
	l.posting.RLock()
	defer l.posting.RUnlock()
	want := l.acked[account].Load() + 1
	err := db.Update(ctx, func(tx *client.Tx) error {
		n, err := tx.Increment(countKey(account), 1)
		if err == nil && n != want {
			err = fmt.Errorf("its count is %d after %d acknowledged commits", n-1, want-1)
		}
		return errors.Join(err, tx.Put(rowKey(account, n), rowValue(account, n)))
	})
	if err == nil {
		l.acked[account].Store(want)
	}
	return err
}

// without suspends the load while it calls f.
func (l *ledger) without(f func()) {
	l.posting.Lock()
	defer l.posting.Unlock()
	f()
}

func (l *ledger) stop() {
	l.stopped.Store(true)
	l.writers.Wait()
}

func (l *ledger) counts() (counts [accounts]int64) {
	for account := range counts {
		counts[account] = l.acked[account].Load()
	}
	return counts
}

// advance waits until every account has n more commits.
func (l *ledger) advance(n int64) {
	l.t.Helper()
	for account, before := range l.counts() {
		testcluster.Eventually(l.t, func() error {
			if l.t.Failed() {
				l.t.FailNow()
			}
			if made := l.acked[account].Load() - before; made < n {
				return fmt.Errorf("account %d has made %d of %d commits", account, made, n)
			}
			return nil
		})
	}
}

// audit checks that db has every acknowledged commit, and no more than were sent.
// It must be a new session, for an old one would wait for a lost version.
func (l *ledger) audit(db *client.DB) {
	l.t.Helper()
	least := l.counts()
	found := readLedger(l.t, db)
	for account, most := range l.counts() {
		if !l.stopped.Load() {
			most++
		}
		if found[account] < least[account] || found[account] > most {
			l.t.Fatalf("account %d has %d commits, where %d were acknowledged and at most %d sent", account, found[account], least[account], most)
		}
	}
	must(l.t, db.Close())
}

// finish stops the load, and checks the outcome on every running node.
func (l *ledger) finish(c *testcluster.Cluster) {
	l.t.Helper()
	l.advance(3)
	l.stop()
	l.audit(c.Dial())
	c.Verify()
}

// readLedger returns the counts at one snapshot, having checked that the rows go with them.
func readLedger(t *testing.T, db *client.DB) (counts [accounts]int64) {
	t.Helper()
	must(t, db.View(testcluster.Context(t), func(tx *client.Tx) error {
		for account := range counts {
			text, err := tx.Get(countKey(account))
			if errors.Is(err, client.ErrNotFound) {
				continue
			}
			if err == nil {
				counts[account], err = strconv.ParseInt(string(text), 10, 64)
			}
			for n := counts[account]; err == nil && n > max(0, counts[account]-rowsPerAccount); n-- {
				var row []byte
				if row, err = tx.Get(rowKey(account, n)); err == nil && !bytes.Equal(row, rowValue(account, n)) {
					err = fmt.Errorf("row %d starts with %.10q", n, row)
				}
			}
			if err != nil {
				return fmt.Errorf("account %d: %w", account, err)
			}
		}
		return nil
	}, client.Strict()))
	return counts
}
