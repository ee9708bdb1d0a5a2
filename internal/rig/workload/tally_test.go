package workload

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

// faultyCounter miscounts at its tenth call, by what it stores and by what it returns.
type faultyCounter struct {
	calls, value     atomic.Int64
	stored, returned int64
}

func (f *faultyCounter) Increment(context.Context, string) (int64, error) {
	if f.calls.Add(1) == 10 {
		return f.value.Add(1+f.stored) + f.returned, nil
	}
	return f.value.Add(1), nil
}

func TestTallyIsExact(t *testing.T) {
	for name, c := range map[string]struct {
		stored, returned int64
		want             error
	}{
		"right":         {},
		"lost":          {stored: -1, want: ErrWrongValue},
		"applied twice": {stored: 1, want: ErrWrongValue},
		"another's sum": {returned: 1, want: ErrWrongValue},
	} {
		t.Run(name, func(t *testing.T) {
			tally := Count(t.Context(), "hits", slices.Repeat([]Counter{&faultyCounter{stored: c.stored, returned: c.returned}}, 4))
			for tally.Finished() < 100 && tally.Wait(time.Millisecond) {
			}
			_, err := tally.Stop()
			if err == nil {
				err = tally.Check(t.Context())
			}
			if !errors.Is(err, c.want) {
				t.Errorf("got %v; want %v", err, c.want)
			}
		})
	}
}
