package memory

import (
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// usualCodeBytes is how much of a server's program is resident once it is at work.
	usualCodeBytes = 16 * units.MiB
	// marginBytes covers static data, and the collector's passing its limit for a moment.
	marginBytes = 3 * units.MiB
)

// Limit has the collector keep the whole process within bytes. The Go runtime does not
// count the program's code, more of which becomes resident as it is used.
func Limit(bytes int64) {
	leaveRoom := func(code int64) { debug.SetMemoryLimit(min(bytes-code-marginBytes, debug.SetMemoryLimit(-1))) }
	code := int64(usualCodeBytes)
	leaveRoom(code)
	go func() {
		for range time.Tick(time.Second) {
			if now := residentCodeBytes(); now > code {
				code = now
				leaveRoom(code)
			}
		}
	}()
}

// residentCodeBytes returns the resident memory that is mapped from files, or 0 where the
// system does not say.
func residentCodeBytes() int64 {
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return 0
	}
	var size, resident, mapped int64
	if _, err := fmt.Sscan(string(statm), &size, &resident, &mapped); err != nil {
		return 0
	}
	return mapped * int64(os.Getpagesize())
}
