// Package retry is how the library and the Redis port try again: how long they wait,
// and what they can conclude from sending a commit more than once.
package retry

import (
	"math/rand/v2"
	"time"
)

// Backoff is exponential, with full jitter.
type Backoff struct{ first, limit time.Duration }

// The waits after losing to another transaction, and after a node has failed or refused.
var (
	AfterConflict = Backoff{first: 500 * time.Microsecond, limit: 100 * time.Millisecond}
	AfterFailure  = Backoff{first: 2 * time.Millisecond, limit: 200 * time.Millisecond}
)

// Delay returns the wait that follows a number of earlier ones.
func (b Backoff) Delay(earlier int) time.Duration {
	return rand.N(min(b.first<<min(earlier, 20), b.limit))
}
