//go:build !unix

package disk

import "math"

func fileLimit() int { return math.MaxInt32 }
