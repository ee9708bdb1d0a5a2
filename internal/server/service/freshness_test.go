package service

import (
	"math"
	"testing"
	"time"
)

func TestWhatAProofCovers(t *testing.T) {
	for _, test := range []struct {
		asOf, at, maxStale time.Duration
		want               bool
	}{
		{asOf: -1, at: 0, maxStale: math.MaxInt64, want: false}, // there is no proof yet
		{asOf: 0, at: time.Hour, maxStale: math.MaxInt64, want: true},
		{asOf: 10, at: 9, maxStale: 0, want: true},
		{asOf: 10, at: 10, maxStale: 0, want: false}, // either may have come first
		{asOf: 10, at: 14, maxStale: 5, want: true},
		{asOf: 10, at: 15, maxStale: 5, want: false},
	} {
		if got := (&proof{asOf: test.asOf}).covers(test.at, test.maxStale); got != test.want {
			t.Errorf("%+v: got %v", test, got)
		}
	}
}
