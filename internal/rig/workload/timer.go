package workload

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// transaction runs a client's next transaction, and reports whether it was an update.
type transaction func(context.Context) (update bool, err error)

// timer counts and times one client's transactions.
type timer struct {
	finished          atomic.Uint64 // in any phase
	readOnly, updates *hdrhistogram.Histogram
}

// run records the transactions that end once measuring has begun. The last one
// counts too, or a stall at the end would go unseen.
func (t *timer) run(ctx context.Context, phase *atomic.Int32, next transaction) error {
	origin := time.Now()
	for began := time.Duration(0); ; {
		update, err := next(ctx)
		if err != nil {
			return err
		}
		ended, histogram := time.Since(origin), t.readOnly
		if update {
			histogram = t.updates
		}
		t.finished.Add(1)
		now := phase.Load()
		if now != unmeasured {
			record(histogram, ended-began)
		}
		if now == over {
			return nil
		}
		began = ended
	}
}
