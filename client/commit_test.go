package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// loseVerdict takes the next verdict on its way to a client, and lets no commit
// through from then on. resume breaks that connection, and lets commits pass again.
func (n *network) loseVerdict() (lost <-chan kv.Verdict, resume func()) {
	verdicts := make(chan kv.Verdict, 1)
	held, release := context.WithCancel(n.t.Context())
	var taken, resumed atomic.Bool
	n.follow(func(f *frame) error {
		var verdict kv.Verdict
		switch {
		case f.op != wire.OpCommit || resumed.Load():
			return nil
		case f.answer && codec.Unmarshal(f.body, &verdict) == nil && !taken.Swap(true):
			verdicts <- verdict
		case !taken.Load():
			return nil
		}
		<-held.Done()
		return errCut
	})
	return verdicts, func() {
		resumed.Store(true)
		release()
	}
}

// viaProxy returns a client whose only way to addr is through a network.
func viaProxy(t *testing.T, addr string, opts ...client.Option) (*client.DB, *network) {
	n := newNetwork(t)
	return pin(t, n.proxy("node", addr), opts...), n
}

// countedIncrement is an Update that adds one to key, and counts its runs.
func countedIncrement(ctx context.Context, db *client.DB, key string, runs *atomic.Int64) error {
	return db.Update(ctx, func(tx *client.Tx) error {
		runs.Add(1)
		return fails(tx.Increment(key, 1))
	})
}

// wantUnknown also checks that err passes for no error that promises that nothing
// was written.
func wantUnknown(t *testing.T, err error) {
	t.Helper()
	wantError(t, err, client.ErrOutcomeUnknown)
	for _, definite := range []error{client.ErrConflict, client.ErrTooOld, client.ErrUnavailable, client.ErrOverloaded, client.ErrClosed, client.ErrClusterChanged} {
		if errors.Is(err, definite) {
			t.Errorf("%q also matches %q", err, definite)
		}
	}
}

func TestReplyIsLostAndTheLeaderDies(t *testing.T) {
	t.Parallel()
	c, network := startBehind(t, 3, 0)
	db, ctx := c.Dial(), within(t)
	leader, err := c.Leader(ctx)
	must(t, err)
	lost, resume := network.loseVerdict()
	var runs atomic.Int64
	done := start(func() error { return countedIncrement(ctx, db, "n", &runs) })
	await(t, lost)
	must(t, c.Kill(leader))
	resume()
	must(t, await(t, done))
	if wantStored(t, db, "n", "1"); runs.Load() != 1 {
		t.Errorf("the function ran %d times", runs.Load())
	}
}

func TestResentCommitIsRecognised(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(tx *client.Tx, key string) error{
		"read and written": func(tx *client.Tx, key string) error { return fails(tx.Increment(key, 1)) },
		"blind":            func(tx *client.Tx, key string) error { return tx.Put(key, []byte("1")) },
		"large": func(tx *client.Tx, key string) error {
			return errors.Join(tx.Put(key, []byte("1")), tx.Put(key+"ballast", make([]byte, 200*units.KiB)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c, p := shared(t)
			db, network := viaProxy(t, c.Addr("vnode1"))
			other, tx := dial(t, c.Addrs()), begin(t, db)
			must(t, errors.Join(prepare(tx, p+"k"), tx.Put(p+"mine", []byte("mine"))))
			lost, resume := network.loseVerdict()
			done := start(tx.Commit)
			first := await(t, lost)
			put(t, other, p+"k", "later")
			resume()

			if must(t, await(t, done)); tx.Version() != uint64(first.Version) {
				t.Errorf("the commit reports version %d; it was given %d", tx.Version(), first.Version)
			}
			wantIn(t, begin(t, pin(t, c.Addr("cache1")), client.After(db.Token())), p+"mine", "mine")
			wantIn(t, begin(t, db), p+"mine", "mine")
			wantStored(t, db, p+"k", "later")
		})
	}
}

func TestResentConflictIsStillAConflict(t *testing.T) {
	t.Parallel()
	c, p := shared(t)
	db, network := viaProxy(t, c.Addr("vnode1"))
	tx := begin(t, db)
	must(t, fails(tx.Increment(p, 1)))
	put(t, db, p, "7")
	lost, resume := network.loseVerdict()
	done := start(tx.Commit)
	await(t, lost)
	resume()
	wantError(t, await(t, done), client.ErrConflict)
	wantStored(t, db, p, "7")
}

func TestResendThatComesTooLateIsUnknown(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Core: history(100 * time.Millisecond)})
	direct := c.Dial()
	for key, step := range map[string]func(tx *client.Tx) error{
		"read":  func(tx *client.Tx) error { return fails(tx.Increment("read", 1)) },
		"blind": func(tx *client.Tx) error { return tx.Put("blind", []byte("1")) },
	} {
		db, network := viaProxy(t, c.Addr("core1"))
		lost, resume := network.loseVerdict()
		ctx, runs := within(t), 0
		done := start(func() error {
			return db.Update(ctx, func(tx *client.Tx) error {
				runs++
				return step(tx)
			})
		})
		version := uint64(await(t, lost).Version)
		outlive(t, direct, version)
		resume()
		wantUnknown(t, await(t, done))

		tx := begin(t, direct, client.Strict())
		if wantIn(t, tx, key, "1"); runs != 1 || tx.Version() != version {
			t.Errorf("%s: the function ran %d times, and the version went from %d to %d", key, runs, version, tx.Version())
		}
	}
}

func TestGivingUpAfterTheSendIsUnknown(t *testing.T) {
	t.Parallel()
	type sent struct {
		db      *client.DB
		network *network
		cancel  func()
		resume  func()
	}
	refuse := func(code wire.Code) func(sent) {
		return func(s sent) {
			s.network.follow(func(f *frame) error {
				if f.op == wire.OpCommit && !f.answer {
					return wire.Errorf(code, "refused")
				}
				return nil
			})
			s.resume()
		}
	}
	for name, test := range map[string]struct {
		then func(sent)
		also error
	}{
		"context ends":          {func(s sent) { s.cancel() }, context.Canceled},
		"DB is closed":          {func(s sent) { _ = s.db.Close() }, nil},
		"resends are refused":   {refuse(wire.CodeUnavailable), nil},
		"resends meet overload": {refuse(wire.CodeOverloaded), nil},
		"resend is too large":   {refuse(wire.CodeTooLarge), nil},
	} {
		t.Run(name, func(t *testing.T) {
			c, p := shared(t)
			db, network := viaProxy(t, c.Addr("vnode1"), client.WithRetryTimeout(100*time.Millisecond))
			ctx, cancel := context.WithCancel(within(t))
			defer cancel()
			lost, resume := network.loseVerdict()
			var runs atomic.Int64
			done := start(func() error { return countedIncrement(ctx, db, p, &runs) })
			await(t, lost)
			test.then(sent{db, network, cancel, resume})
			err := await(t, done)
			wantUnknown(t, err)
			wantError(t, err, test.also)
			if wantStored(t, dial(t, c.Addrs()), p, "1"); runs.Load() != 1 {
				t.Errorf("the function ran %d times", runs.Load())
			}
		})
	}
}

func TestRefusalsAreRetriedWithBackOff(t *testing.T) {
	t.Parallel()
	for code, want := range map[wire.Code]error{wire.CodeOverloaded: client.ErrOverloaded, wire.CodeUnavailable: client.ErrUnavailable} {
		t.Run(want.Error(), func(t *testing.T) {
			const patience = 500 * time.Millisecond
			c, p := shared(t)
			impatient, network := viaProxy(t, c.Addr("vnode1"), client.WithRetryTimeout(patience))
			var attempts, refusals atomic.Int64
			network.follow(func(f *frame) error {
				if !f.answer && strings.Contains(string(f.body), p) && attempts.Add(1) <= refusals.Load() {
					return wire.Errorf(code, "not now")
				}
				return nil
			})
			for _, request := range []func() error{
				func() error { return impatient.Put(within(t), p, nil) },
				func() error { return fails(impatient.Get(within(t), p)) },
			} {
				attempts.Store(0)
				refusals.Store(1 << 30)
				began := time.Now()
				err := request()
				if wantError(t, err, want, "not now"); errors.Is(err, client.ErrOutcomeUnknown) {
					t.Errorf("a commit that was only ever refused: %v", err)
				}
				// Pauses that grow to 100 ms on average leave room for about a dozen.
				if n := attempts.Load(); n < 2 || n > 40 || time.Since(began) < patience {
					t.Errorf("it gave up after %d attempts in %v", n, time.Since(began))
				}
			}

			patient := pin(t, network.proxy("node", c.Addr("vnode1")))
			wantStored(t, dial(t, c.Addrs()), p, missing)
			refusals.Store(attempts.Load() + 5)
			put(t, patient, p, "at last")
		})
	}
}

// The slow writer takes longer than the others ordinarily wait for anyone.
func TestSlowWriterAmongFastOnes(t *testing.T) {
	t.Parallel()
	for _, slowness := range []time.Duration{20 * time.Millisecond, 1200 * time.Millisecond} {
		t.Run(slowness.String(), func(t *testing.T) {
			t.Parallel()
			db, p := sharedDB(t)
			ctx := within(t)
			var runs atomic.Int64
			fast := startLoad(t, 64, func(int) error { return countedIncrement(ctx, db, p, &runs) })
			fast.advance(t, 128)
			must(t, db.Update(ctx, func(tx *client.Tx) error {
				defer time.Sleep(slowness)
				return fails(tx.Increment(p, 1))
			}))
			fast.advance(t, 128)
			must(t, fast.stop())

			commits := fast.steps.Load()
			wantStored(t, db, p, fmt.Sprint(commits+1))
			// Writers that queue run twice for each commit. Writers that race run dozens of times.
			if runs.Load() > 5*commits {
				t.Errorf("%d commits took %d runs", commits, runs.Load())
			}
		})
	}
}

func TestWritersOfSeveralClientsShareAKey(t *testing.T) {
	t.Parallel()
	const writers, rounds = 64, 3
	c, p := shared(t)
	ctx, slow := within(t), dial(t, c.Addrs())
	dbs := []*client.DB{dial(t, c.Addrs()), dial(t, c.Addrs()), dial(t, c.Addrs())}
	must(t, together(writers+1, func(i int) (err error) {
		if i == writers {
			return slow.Update(ctx, func(tx *client.Tx) error {
				defer time.Sleep(20 * time.Millisecond)
				return fails(tx.Increment(p, 1))
			})
		}
		for range rounds {
			err = errors.Join(err, fails(dbs[i%len(dbs)].Increment(ctx, p, 1)))
		}
		return err
	}))
	wantStored(t, slow, p, fmt.Sprint(writers*rounds+1))
}
