package workload

import (
	"context"
	"fmt"
)

// Counter is a system under test that can count.
type Counter interface {
	// Increment adds one to a key, which is zero if missing, and returns the sum.
	Increment(ctx context.Context, key string) (int64, error)
}

// Tally is a crowd whose clients all increment one key.
type Tally struct {
	*Crowd
	key      string
	counters []Counter
	// sums has, for each client, the total of the sums that it was given.
	sums []int64
}

// Count sets a client to work on each of counters, until Stop. The key must be missing.
func Count(ctx context.Context, key string, counters []Counter) *Tally {
	t := &Tally{Crowd: newCrowd(ctx), key: key, counters: counters, sums: make([]int64, len(counters))}
	for i, counter := range counters {
		var last int64
		t.start(func(ctx context.Context) (bool, error) {
			sum, err := counter.Increment(ctx, key)
			if err == nil && sum <= last {
				err = fmt.Errorf("%w: incrementing %q gave %d after %d", ErrWrongValue, key, sum, last)
			}
			last, t.sums[i] = sum, t.sums[i]+sum
			return true, err
		})
	}
	return t
}

// Check fails unless, after Stop, every increment has counted exactly once, and the sums
// that they returned add up as 1, 2, 3… do. It increments the key once more.
func (t *Tally) Check(ctx context.Context) error {
	n := int64(t.Finished())
	next, err := t.counters[0].Increment(ctx, t.key)
	if err != nil {
		return err
	}
	if next != n+1 {
		return fmt.Errorf("%w: %q holds %d after %d increments", ErrWrongValue, t.key, next-1, n)
	}
	var total int64
	for _, sum := range t.sums {
		total += sum
	}
	if total != n*(n+1)/2 {
		return fmt.Errorf("%w: the %d increments of %q did not each return a sum of their own", ErrWrongValue, n, t.key)
	}
	return nil
}
