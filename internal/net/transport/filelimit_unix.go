//go:build unix

package transport

import (
	"math"
	"syscall"
)

// fileLimit asks each time, since an operator can change the limit of a running process.
func fileLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}
