//go:build unix

package client_test

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
)

// BenchmarkRelaxed has 32 clients read a key that eight others keep overwriting, and
// each write one of their own, at once or after some work. The target for the ratio of
// commits is 3.
func BenchmarkRelaxed(b *testing.B) {
	for _, work := range []time.Duration{0, time.Millisecond, 2 * time.Millisecond, 3 * time.Millisecond} {
		b.Run(fmt.Sprint("work=", work), func(b *testing.B) { compareRelaxed(b, work) })
	}
}

func compareRelaxed(b *testing.B, work time.Duration) {
	c, ctx := startProcesses(b), b.Context()
	db, writer := dial(b, c.Addrs()), dial(b, c.Addrs())
	must(b, writer.Put(ctx, "hot", nil))
	must(b, fails(db.Get(ctx, "hot", client.Strict())))
	hot := startLoad(b, 8, func(int) error { return writer.Put(ctx, "hot", nil) })
	var commits, attempts [2]atomic.Int64
	rounds := 0
	for ; b.Loop(); rounds++ {
		for arm, read := range []func(*client.Tx) ([]byte, error){
			func(tx *client.Tx) ([]byte, error) { return tx.Get("hot") },
			func(tx *client.Tx) ([]byte, error) { return tx.GetRelaxed("hot", client.Within(time.Second)) },
		} {
			l := startLoad(b, 32, func(worker int) error {
				tx, err := db.Begin(ctx)
				if err == nil {
					err = fails(read(tx))
					time.Sleep(work)
					err = errors.Join(err, tx.Put(fmt.Sprint("own", worker), nil), tx.Commit())
				}
				if attempts[arm].Add(1); err == nil {
					commits[arm].Add(1)
				} else if errors.Is(err, client.ErrConflict) {
					return nil
				}
				return err
			})
			time.Sleep(phase)
			must(b, l.stop())
		}
	}
	must(b, hot.stop())
	metrics := map[string]float64{"ratio": float64(commits[1].Load()) / float64(commits[0].Load())}
	for arm, name := range []string{"exact", "relaxed"} {
		metrics[name+"-commits/s"] = float64(commits[arm].Load()) / float64(rounds) / phase.Seconds()
		metrics[name+"-%committed"] = 100 * float64(commits[arm].Load()) / float64(attempts[arm].Load())
	}
	report(b, metrics)
}
