//go:build !unix

package transport

import "math"

// fileLimit is no limit where the system sets none.
func fileLimit() int { return math.MaxInt32 }
